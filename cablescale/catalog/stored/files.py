"""Whole files at a path or URL."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cablescale.core.files.atomic import replacing
from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError


def shown(path: str | Path) -> str:
    """A path for messages, without the password or signed query that a URL may carry."""
    return redact(str(path))


def absolute(path: str | Path) -> str:
    return str(path) if "://" in str(path) else Path(path).expanduser().resolve().as_posix()


def read_bytes(path: str | Path, most: int | None = None) -> bytes | None:
    """The whole file, or at `most` so many bytes of it. None if there is no such file."""
    with _explained("read", path):
        system, name = _locate(path)
        try:
            if most is not None and (system.size(name) or 0) > most:
                return system.head(name, most)
            return system.cat_file(name)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None


def write_bytes(path: str | Path, data: bytes) -> None:
    """The file appears whole or not at all."""
    with _explained("write", path):
        system, name = _locate(path)
        if "file" not in system.protocol:
            system.pipe_file(name, data)
            return
        with replacing(name) as draft:
            draft.write_bytes(data)


def _locate(path: str | Path) -> tuple[Any, str]:
    import fsspec

    return fsspec.core.url_to_fs(str(path))


@contextlib.contextmanager
def _explained(action: str, path: str | Path) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        remedy = "Run pip install '.[s3]' in the cablescale checkout." if str(path).startswith("s3") else str(error)
        raise CablescaleError(f"Cannot {action} {shown(path)}: its file system is not installed. {remedy}") from error
    except Exception as error:  # each remote file system raises errors of its own
        cause = getattr(error, "strerror", None) or str(error).replace(str(path), shown(path))
        raise CablescaleError(f"Cannot {action} {shown(path)}: {cause}. Check the path and your access.") from error
