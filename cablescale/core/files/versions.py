"""Tell whether any of many files has changed, as cheaply as their storage allows. A month has millions."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from cablescale.core.files.listing import Listing
from cablescale.core.files.storage import UNKNOWN, Location

_REQUESTS_IN_FLIGHT = 4


class FileVersions:
    """Of the files under one folder. On S3 it keeps what it has listed, so make a new one to see later changes."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._listing = Listing(folder)

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        """What was listed does not travel to the workers."""
        return FileVersions, (self._folder,)

    def digest(self, names: Sequence[str]) -> bytes:
        """Changes when one of these files is written or removed. If one cannot be looked at, it never recurs."""
        versions = []
        with suppress(OSError):  # the general way gives the same versions, and knows what to make of a failure
            versions = self._on_disk(names) if self._folder.is_local else []
        if not versions:
            versions = self._listed(names)
            versions += self._one_by_one(names[len(versions) :])
        return hashlib.sha256("\n".join([*versions, ""]).encode()).digest()

    def _on_disk(self, names: Sequence[str]) -> list[str]:
        """A folder's listing gives no dates, so each file takes one call of the system."""
        if os.stat not in os.supports_dir_fd:  # Windows
            return []
        folder = os.open(self._folder.path, os.O_RDONLY)  # so that the path to it is walked only once
        try:
            statuses = [os.stat(name, dir_fd=folder) for name in names]
        finally:
            os.close(folder)
        return [f"{status.st_size}:{status.st_mtime_ns}" for status in statuses]

    def _listed(self, names: Sequence[str]) -> list[str]:
        """Of as many of the first names as a listing serves."""
        versions = []
        for name in names:
            version = self._listing.version(name)
            if version is None:
                break
            versions.append(version)
        return versions

    def _one_by_one(self, names: Sequence[str]) -> Iterator[str]:
        files = (self._folder / name for name in names)
        pool = ThreadPoolExecutor(_REQUESTS_IN_FLIGHT)
        try:
            for version in (map if self._folder.is_local else pool.map)(Location.version, files):
                yield version
                if version.startswith(UNKNOWN):  # the rest cannot make it known, and in an outage each is waited for
                    return
        finally:
            pool.shutdown(cancel_futures=True)
