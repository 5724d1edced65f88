"""A file or folder, local or behind fsspec, with retries for the failures that pass."""

import os
import re
import stat
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, BinaryIO, TypeVar
from urllib.parse import unquote

from cablescale.core.files.atomic import replacing
from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError

RETRY_WAITS_S = (0.1, 0.5, 2.0, 5.0)
UNKNOWN = "unknown:"  # begins the version of a file that could not be told
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, CablescaleError)
_INSTALL_S3 = 'Install the s3 extra with pip install ".[s3]" in the cablescale checkout, or pip install s3fs.'
_S3_URL = re.compile(r"s3a?://(?:(?P<key>[^/@:]+):(?P<secret>[^@]*)@)?(?P<path>.*)")
_HTTP = ("http://", "https://")
_PASSING_STATUSES = (408, 429)  # of those from 400 to 499, which otherwise refuse the request for good
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "Last-Modified", "last_modified", "created")  # fsspec's names
_HADOOP_MARKER = "_$folder$"  # ends the name of an empty object that stands for a folder

T = TypeVar("T")


class Unreachable(CablescaleError, OSError):
    """The storage gave no answer, so nothing is known of the file: not that it is absent, nor that it is damaged."""

    why = ""  # the cause alone, for a message that names the file itself

    @classmethod
    def of(cls, location: "Location", why: str, remedy: str) -> "Unreachable":
        error = cls(f"Cannot reach {location}: {why}. {remedy}.")
        error.why = why
        return error


@dataclass(frozen=True)
class Location:
    """Picklable. `str()` gives it without credentials."""

    path: str = field(repr=False)  # absolute, or a URL
    access: tuple[tuple[str, Any], ...] = field(default=(), repr=False)  # options for fsspec

    @classmethod
    def of(cls, source: str | os.PathLike[str]) -> "Location":
        text = os.fspath(source).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        if not (url := _S3_URL.fullmatch(text)):
            return cls(text.rstrip("/"))
        keys = (("key", unquote(url["key"])), ("secret", unquote(url["secret"]))) if url["key"] else ()
        return cls(redact(f"s3://{url['path']}").rstrip("/"), keys)

    def __str__(self) -> str:
        return redact(self.path)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=f"{self.path}/{name}") if name else self

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def parent(self) -> "Location":
        return replace(self, path=os.path.dirname(self.path))

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    @property
    def is_http(self) -> bool:
        return self.path.startswith(_HTTP)

    @property
    def is_s3(self) -> bool:
        return self.path.startswith("s3://")

    @property
    def files(self) -> Any:
        import fsspec

        protocol = "file" if self.is_local else self.path.split("://")[0]
        try:
            return fsspec.filesystem(protocol, use_listings_cache=False, **dict(self.access))
        except (ImportError, ValueError) as error:
            remedy = _INSTALL_S3 if protocol == "s3" else cause(error)
            raise CablescaleError(f"Cannot open {self}: {protocol}:// is not available. {remedy}") from None

    def signed_in(self) -> "Location":
        """On S3 with no credentials anywhere, fall back to the unsigned requests that public buckets take."""
        if self.is_http and self._is_refused() and (self / "zarr.json")._is_refused():
            raise CablescaleError(f"The server refuses to give {self}. Check the address, and that it is public.")
        if not self.is_s3 or self.access:
            return self
        try:
            self.files.info(self.path)
        except Exception as error:
            if type(error).__name__ == "NoCredentialsError":
                return replace(self, access=(("anon", True),))
        return self

    def attempt(self, action: Callable[[], T]) -> T:
        """Run a request. Remote failures are retried, unless the answer was "not found" or "not allowed"."""
        for wait_s in () if self.is_local else RETRY_WAITS_S:
            try:
                return action()
            except _LASTING:
                raise
            except Exception:
                time.sleep(wait_s)
        return action()

    def request(self, action: Callable[[], T]) -> T:
        """`attempt` to read from the storage. FileNotFoundError is raised only if it says that there is no file."""
        try:
            return self.attempt(partial(_with_true_status, action) if self.is_http else action)
        except FileNotFoundError:
            if self.is_local and (link := _dangling_link(self.path)):
                why = f"{link} is a link to {os.readlink(link)}, which is not there"
                raise Unreachable.of(self, why, "Mount or fetch that, then run again") from None
            raise
        except (*_LASTING, MemoryError):
            raise
        except Exception as error:
            remedy = "Check the disk" if self.is_local else "Check the connection and the credentials"
            raise Unreachable.of(self, cause(error), f"{remedy}, then run again") from None

    def open(self) -> BinaryIO:
        """To read. Pass each read to `request`."""
        open_path: Callable[..., BinaryIO] = open if self.is_local else self.files.open  # type: ignore[assignment]
        return self.request(partial(open_path, self.path, "rb"))

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """The bytes `start:stop`. A negative `start` counts from the end."""
        if self.is_local:
            return self.request(partial(_read_local, self.path, start or 0, stop))
        if self.is_http and start is not None and stop is None:
            stop = self.size()
            start = max(0, stop + start) if start < 0 else start
        content = self.request(lambda: self.files.cat_file(self.path, start=start, end=stop))
        if stop is not None and len(content) > stop - (start or 0):  # a server may ignore the range
            return content[start:stop]
        return content

    def write(self, content: bytes) -> None:
        """Readers see the old content or the new, never a part."""
        if not self.is_local:
            self.attempt(lambda: self.files.pipe_file(self.path, content))
            return
        with replacing(self.path) as draft:
            draft.write_bytes(content)

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_folder(self) -> bool:
        return self._kind() == "directory"

    def require(self) -> None:
        """Raise as `read` would: FileNotFoundError only if the storage says that there is no file."""
        self._stat()

    def size(self) -> int:
        """In bytes. Like `read`, it raises FileNotFoundError if there is no file."""
        size = self._stat()["size"]
        if size is None:
            raise Unreachable.of(self, "the server does not give its size", "Copy it to disk")
        return size

    def names(self) -> list[str]:
        """What a folder holds; nothing if there is no such folder."""
        try:
            if self.is_local:
                return self.request(partial(os.listdir, self.path))
            paths = self.request(lambda: self.files.ls(self.path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        # Consoles and file system drivers mark a folder in a bucket with an empty object, which is listed too.
        own = self.files._strip_protocol(self.path).rstrip("/")
        names = (path.rstrip("/").rsplit("/", 1)[-1] for path in paths if path.rstrip("/") != own)
        return list(dict.fromkeys(name for name in names if not name.endswith(_HADOOP_MARKER)))

    def version(self) -> str:
        """Changes whenever the file is rewritten; empty if there is no file. One that is not known never recurs."""
        try:
            info = self._stat()
        except (FileNotFoundError, NotADirectoryError):
            return ""
        except OSError:
            return unknown_version()
        return version_from(info) or unknown_version()

    def _kind(self) -> str:
        try:
            info = _stat_local(self.path) if self.is_local else self._stat()
        except (FileNotFoundError, NotADirectoryError):
            return ""
        except PermissionError:
            if self.is_http:  # Servers refuse to show a folder, and buckets to say that a file is not there.
                return ""
            raise
        is_marker = not self.is_local and not self.is_http and info["type"] == "file" and info["size"] == 0
        return "directory" if is_marker and self.names() else info["type"]

    def _is_refused(self) -> bool:
        try:
            self._stat()
        except (FileNotFoundError, PermissionError) as error:
            return isinstance(error, PermissionError)
        return False

    def _stat(self) -> dict[str, Any]:
        return self.request(partial(_stat_local if self.is_local else self.files.info, self.path))


def version_from(info: dict[str, Any]) -> str:
    """The size and the date or tag, from what fsspec says of a file. Empty if it gives neither of the last."""
    stamp = next((info[key] for key in _STAMPS if info.get(key) is not None), None)
    return "" if stamp is None else f"{info.get('size')}:{stamp}"


def unknown_version() -> str:
    return f"{UNKNOWN}{uuid.uuid4().hex}"


def _read_local(path: str, start: int, stop: int | None) -> bytes:
    with open(path, "rb") as file:
        if start < 0:
            start = max(0, os.fstat(file.fileno()).st_size + start)
        if start:
            file.seek(start)
        return file.read(-1 if stop is None else stop - start)


def _stat_local(path: str) -> dict[str, Any]:
    status = os.stat(path)
    kind = "directory" if stat.S_ISDIR(status.st_mode) else "file"
    return {"type": kind, "size": status.st_size, "mtime": status.st_mtime_ns}


def _dangling_link(path: str) -> str | None:
    """The link on this path that leads nowhere, as to a disk that is not mounted or content that is not fetched."""
    while not os.path.lexists(path) and path != os.path.dirname(path):
        path = os.path.dirname(path)
    return path if os.path.islink(path) and not os.path.exists(path) else None


def _with_true_status(action: Callable[[], T]) -> T:
    """Asked about a file over HTTP, fsspec calls every failure "not found". Only the status 404 means that."""
    try:
        return action()
    except Exception as raised:
        error = (raised.__cause__ or raised) if isinstance(raised, FileNotFoundError) else raised
        status = getattr(error, "status", 0)
        if status == 404:
            raise FileNotFoundError(cause(error)) from None
        if status // 100 == 4 and status not in _PASSING_STATUSES:
            raise PermissionError(cause(error)) from None
        raise error from None


def cause(error: BaseException) -> str:
    """One short line about a library's failure, fit for coverage and logs."""
    return redact(" ".join(str(error).split()) or type(error).__name__)[:200]
