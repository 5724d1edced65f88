"""One run at a time in a folder, by a lock that dies with its process."""

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from cablescale.errors import CablescaleError

_RENEW_S = 2.0
_PATIENCE_S = 10.0
_SETTLE_S = 0.2  # for the claim of a run that started in the same instant to arrive
_LEASE_BYTES = 512  # every renewal covers the one before


class Busy(CablescaleError):
    """Another process holds the lock."""


def _busy(name: str) -> Busy:
    return Busy(f"Another run is writing to {name}. Wait for it to end, or choose another --out.")


@contextmanager
def file_lock(path: str, name: str) -> Iterator[None]:
    """The operating system holds this lock, and drops it when the process ends. Where it cannot, this is a `lease`."""
    with open(path, "ab") as file:  # without truncating, since it may hold another run's lease
        if try_flock(file.fileno(), _busy(name)):
            yield
            return
    with lease(LocalFileSystem(), path, name):
        yield


def try_flock(descriptor: int, busy: CablescaleError) -> bool:
    """Lock an open file or folder, or raise `busy`. False where the file system has no locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise busy from None
    except OSError:  # ENOSYS from Lustre without the flock option, ENOLCK from NFS without its lock daemon, and others
        return False
    return True


@contextmanager
def lease(files: AbstractFileSystem, path: str, name: str) -> Iterator[None]:
    """For storage without locks. The owner keeps rewriting a file, so one that stands still is stale."""
    _wait_until_stale(files, path, name)
    owner = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    released = threading.Event()

    def write() -> None:
        _overwrite(files, path, json.dumps(owner | {"renewed": time.time()}).encode())

    def renew() -> None:
        while not released.wait(_RENEW_S):
            with suppress(Exception):  # a lasting fault stops the run at its next result
                write()

    write()
    time.sleep(_SETTLE_S)
    if _holder(_read(files, path)).get("id") != owner["id"]:
        raise _busy(name)
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(Exception):
            files.rm_file(path)


def _overwrite(files: AbstractFileSystem, path: str, data: bytes) -> None:
    if not isinstance(files, LocalFileSystem):
        files.pipe_file(path, data)
        return
    # In place: a file that was emptied first would look free for a moment.
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.write(data.ljust(_LEASE_BYTES))


def _wait_until_stale(files: AbstractFileSystem, path: str, name: str) -> None:
    seen = _read(files, path)
    holder = _holder(seen)
    if not seen or (holder.get("host") == socket.gethostname() and not psutil.pid_exists(holder.get("pid", 0))):
        return
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        time.sleep(_RENEW_S / 4)
        now = _read(files, path)
        if not now:
            return
        if now != seen:
            raise _busy(name)


def _read(files: AbstractFileSystem, path: str) -> bytes:
    try:
        return files.cat_file(path)
    except FileNotFoundError:
        return b""


def _holder(stored: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(stored))
    except (ValueError, TypeError):
        return {}
