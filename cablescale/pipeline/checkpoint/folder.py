"""The output folder, local or on an object store. A file in it is always whole.

events.parquet, events.csv, parts.parquet, coverage.csv, report.html, run.json
wavefronts.parquet     and, with AIS, tracks.parquet and crossings.csv
activity.zarr/         the activity map, written as the scan goes
.cablescale/format, .cablescale/lock
.cablescale/<cable>/   calibrations and task results, named by a hash of all that they depend on
"""

import errno
import os
import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from cablescale.core.files.atomic import DRAFT_SUFFIX, replacing
from cablescale.core.files.lock import file_lock, lease
from cablescale.core.files.redaction import redact
from cablescale.core.files.storage import Location, version_from
from cablescale.core.files.textfile import parse_json
from cablescale.errors import CablescaleError
from cablescale.pipeline.stopping import RESUME, RunStopped

FORMAT = 1
WORK = ".cablescale"
ACTIVITY = "activity.zarr"
OUTPUTS = ("events.parquet", "events.csv", "parts.parquet", "coverage.csv", "report.html", "run.json")
_UNFINISHED = (DRAFT_SUFFIX, ".unfinished")  # the second is that of 0.1
_REQUESTS_IN_FLIGHT = 10
_LONGEST_RENAME_NS = 10**9

Result = TypeVar("Result")


def refuse_to_write_into(sources: Sequence[object], out: str) -> None:
    def real(path: str) -> str:
        place = Location.of(path)
        return (os.path.realpath(place.path) if place.is_local else place.path).rstrip("/") + "/"

    for source in sources:
        if isinstance(source, list):
            refuse_to_write_into(source, out)
        elif isinstance(source, str) and real(out).startswith(real(source)):
            raise CablescaleError(
                f"--out lies in the archive {redact(source)}, which is only read. Choose another place."
            )
        elif isinstance(source, str) and real(source).startswith(real(f"{out}/{ACTIVITY}")):
            raise CablescaleError(
                f"The archive {redact(source)} lies where the run writes its activity map. Choose another --out."
            )


class Folder:
    def __init__(self, url: str | Path) -> None:
        place = Location.of(url)
        self.name = str(place)
        self.is_local = place.is_local
        self.place = place
        self._files = place.files
        self._root = place.path
        self._dates_directories = False

    @contextmanager
    def locked(self, check: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Take the folder for one run. `check` may refuse it, before anything is written."""
        with ExitStack() as stack:
            with self._guard("Choose another --out."):
                self._refuse_foreign_files()
                check()
                lock = self._path(f"{WORK}/lock")
                if self.is_local:
                    os.makedirs(self._path(WORK), exist_ok=True)
                    stack.enter_context(file_lock(lock, self.name))
                else:
                    stack.enter_context(lease(self._files, lock, self.name))
                self.write({f"{WORK}/format": f"{FORMAT}\n".encode()})
                self._dates_directories = self.is_local and _dated_its_directory(self._path(f"{WORK}/format"))
            yield

    def names(self, directory: str) -> list[str]:
        with self._guard(), suppress(FileNotFoundError):
            if self.is_local and os.path.isdir(self._path(directory)):  # fsspec would look up each file
                return sorted(os.listdir(self._path(directory)))
            return sorted(posixpath.basename(path) for path in self._files.ls(self._path(directory), detail=False))
        return []

    def holds_anything(self, directory: str) -> bool:
        return any(not name.endswith(_UNFINISHED) for name in self.names(directory))

    def versions(self, directory: str) -> list[tuple[str, str]]:
        """The name of each file, with its size and date (or tag)."""
        entries = []
        with self._guard(), suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return _local_versions(self._path(directory))
            entries = self._files.ls(self._path(directory), detail=True)
        return sorted(
            (posixpath.basename(entry["name"]), version_from(entry) or str(entry["size"])) for entry in entries
        )

    def stamp(self, directory: str) -> object:
        """Changes when a file in it is added, replaced or removed, but maybe not when one is altered in place."""
        if not self._dates_directories:
            return self.versions(directory)
        try:
            return os.stat(f"{self._root}/{directory}").st_mtime_ns
        except OSError:
            return None

    def local_path(self, name: str) -> Path:
        return Path(self._path(name))

    def read(self, name: str) -> bytes | None:
        with self._guard(), suppress(FileNotFoundError, NotADirectoryError):
            return self._files.cat_file(self._path(name))
        return None

    def passes(self, name: str, test: Callable[[BinaryIO], bool]) -> bool | None:
        """What `test` says of the open file. None if there is nothing of that name, and False for a folder."""
        path = self._path(name)
        with self._guard():
            if not self._files.exists(path):
                return None
            if not self._files.isfile(path):
                return False
            with self._files.open(path, "rb") as file:
                return test(file)

    def read_all(self, names: Sequence[str]) -> dict[str, bytes]:
        """Raises FileNotFoundError unless they all exist."""
        contents = {}
        for name, data in zip(names, self._each(self.read, names), strict=True):
            if data is None:
                raise FileNotFoundError(name)
            contents[name] = data
        return contents

    def update(self, contents: Mapping[str, bytes]) -> None:
        """Write those files that do not hold this already."""
        stored = dict(zip(contents, self._each(self.read, contents), strict=True))
        self.write({name: data for name, data in contents.items() if data != stored[name]}, in_order=False)

    def write(self, contents: Mapping[str, bytes], durable: bool = False, in_order: bool = True) -> None:
        """Write each file atomically. On a disk, none is replaced until all are written."""
        paths = {self._path(name): data for name, data in contents.items()}
        with self._guard():
            if self.is_local:
                _replace(paths, durable)
            elif in_order:
                for path, data in paths.items():
                    self._files.pipe_file(path, data)
            else:
                self._each(lambda path: self._files.pipe_file(path, paths[path]), paths)

    def remove(self, names: Sequence[str]) -> None:
        for name in names:
            with self._guard(), suppress(FileNotFoundError):
                self._files.rm(self._path(name), recursive=True)

    def keep_only(self, directory: str, names: Collection[str]) -> None:
        if stale := [self._path(f"{directory}/{name}") for name in self.names(directory) if name not in names]:
            with self._guard():
                self._files.rm(stale, recursive=True)

    def _each(self, request: Callable[[str], Result], names: Iterable[str]) -> list[Result]:
        """On an object store, several at once to hide their latency."""
        if self.is_local:
            return list(map(request, names))
        with ThreadPoolExecutor(_REQUESTS_IN_FLIGHT) as pool:
            return list(pool.map(request, names))

    def _path(self, name: str) -> str:
        return posixpath.join(self._root, name)

    def _refuse_foreign_files(self) -> None:
        if self._files.isfile(self._root):
            raise CablescaleError(f"{self.name} is a file. Give --out a folder.")
        version = (self.read(f"{WORK}/format") or b"").decode(errors="replace").strip()
        if version.isdecimal() and int(version) > FORMAT:
            raise CablescaleError(
                f"{self.name} is in format {version}, and this cablescale reads up to format {FORMAT}. "
                "Upgrade cablescale, or choose another --out."
            )
        present = [name for name in OUTPUTS if self._files.exists(self._path(name))]
        if version or self._has_our_record():  # the first release wrote no parts, so a user may have taken that name
            present = [name for name in present if name == "parts.parquet" and not self._has_our_parts()]
        if present:
            raise CablescaleError(
                f"{self.name} holds {present[0]}, which cablescale did not write. Choose another --out."
            )

    def _has_our_parts(self) -> bool:
        with suppress(ValueError, TypeError):
            if "parts" in parse_json(self.read("run.json") or b""):
                return True
        from cablescale.catalog.stored.loading import holds_parts

        return holds_parts(self.read("parts.parquet") or b"")

    def _has_our_record(self) -> bool:
        try:
            record = parse_json(self.read("run.json") or b"")
            return "cablescale" in record["versions"] and record["format"] <= FORMAT
        except (ValueError, KeyError, TypeError):
            return False

    @contextmanager
    def _guard(self, remedy: str = RESUME) -> Iterator[None]:
        try:
            yield
        except CablescaleError:
            raise
        except Exception as error:  # the clients of object stores raise more than OSError
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = f"Free some space. {RESUME}"
            cause = getattr(error, "strerror", None) or error
            raise RunStopped(redact(f"Cannot write to {self.name}: {cause}. {remedy}")) from None


def _dated_its_directory(path: str) -> bool:
    """Whether the file that was just put there set the directory's date. On a mounted bucket, for one, it does not."""
    later_ns = os.stat(os.path.dirname(path)).st_mtime_ns - os.stat(path).st_mtime_ns
    return 0 <= later_ns <= _LONGEST_RENAME_NS


def _local_versions(directory: str) -> list[tuple[str, str]]:
    """A month has tens of thousands of results, so this asks no more of each than it must."""
    versions = []
    with os.scandir(directory) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):  # a link to nothing
                status = entry.stat()
                versions.append((entry.name, f"{status.st_size}:{status.st_mtime_ns}"))
    return sorted(versions)


def _replace(contents: Mapping[str, bytes], durable: bool) -> None:
    with ExitStack() as stack:  # which renames the drafts in the reverse order of their making
        for path in reversed(list(contents)):
            with stack.enter_context(replacing(path)).open("wb") as file:
                file.write(contents[path])
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
