"""The versions of many objects on S3, a page of the bucket's listing at a time, and not a request for each."""

from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np

from cablescale.core.files.storage import Location

# A request costs about as much as a hundred keys of its answer. Pages grow with the number of objects that were asked
# for, so that an hour of a long archive lists little else, up to the most that S3 gives.
_FEWEST_KEYS = 100
_MOST_KEYS = 1000
_ASKED_PER_KEY = 10
_MOST_PAGES = 1000  # that are kept: about 60 MB


class _Page(NamedTuple):
    """All the objects that follow the name `after`, up to the last of `names`."""

    after: bytes
    names: np.ndarray  # sorted bytes
    versions: np.ndarray
    is_last: bool  # no object follows it

    def covers(self, name: bytes) -> bool:
        return self.after < name and (self.is_last or name <= self.names[-1])

    def version(self, name: bytes) -> str:
        index = self.names.searchsorted(name)
        is_listed = index < len(self.names) and self.names[index] == name
        return self.versions[index].decode() if is_listed else ""


class Listing:
    """Of the objects under one folder. It keeps the pages, so an answer may be as old as the listing itself."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._pages: list[_Page] = []  # in the order of their names
        self._by_age: deque[bytes] = deque()  # the `after` of each
        self._asked = 0
        self._is_usable = folder.is_s3

    def version(self, name: str) -> str | None:
        """What `Location.version` gives. None if the storage does not list in this way: ask for the file itself."""
        if not self._is_usable:
            return None
        self._asked += 1
        wanted = name.encode()
        index = bisect_left(self._pages, wanted, key=_start)
        if index and self._pages[index - 1].covers(wanted):
            return self._pages[index - 1].version(wanted)
        try:
            page = self._request(_just_before(name))
        except Exception:
            # A policy may forbid it, and S3 Express lists in no order. An outage shows in the file's turn.
            self._is_usable = False
            return None
        if not page.covers(wanted):
            return None
        self._keep(page)
        return page.version(wanted)

    def _request(self, after: str) -> _Page:
        files = self._folder.files
        bucket, folder, _ = files.split_path(self._folder.path)
        prefix = f"{folder}/" if folder else ""
        count = min(max(self._asked // _ASKED_PER_KEY, _FEWEST_KEYS), _MOST_KEYS)
        arguments = {"Bucket": bucket, "Prefix": prefix, "StartAfter": prefix + after, "MaxKeys": count}
        answer = self._folder.attempt(lambda: files.call_s3("list_objects_v2", **arguments, **files.req_kw))
        objects = answer.get("Contents", [])
        names = [each["Key"].removeprefix(prefix).encode() for each in objects]
        is_last = not answer["IsTruncated"]
        if names != sorted(names) or not (names or is_last):
            raise ValueError("the listing is not in order")
        versions = [f"{each['Size']}:{each['ETag']}" for each in objects]
        return _Page(after.encode(), np.array(names, bytes), np.array(versions, bytes), is_last)

    def _keep(self, page: _Page) -> None:
        insort(self._pages, page, key=_start)
        self._by_age.append(page.after)
        if len(self._pages) > _MOST_PAGES:
            del self._pages[bisect_left(self._pages, self._by_age.popleft(), key=_start)]


def _start(page: _Page) -> bytes:
    return page.after


def _just_before(name: str) -> str:
    """A listing starts after a name. Between this one and `name` lies no name of a chunk."""
    return f"{name[:-1]}{chr(ord(name[-1]) - 1)}~"
