"""Opens HDF5 files: compressed through plugins, open in a writer, cut short, or remote. If not, it says why."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO

from cablescale.archive.formats.hdf5.collection import collector_paused
from cablescale.archive.formats.hdf5.salvage import CutOff, Salvaged, find_superblock
from cablescale.core.files.storage import Location, Unreachable, cause
from cablescale.errors import CablescaleError

# The default chunk cache would copy each chunk once more, to no purpose.
_NO_CACHE = {"rdcc_nbytes": 0}
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # the last is Linux's own ENOTSUPP, as from Lustre


def load_filters() -> None:
    """Give h5py the compression plugins. Each process that reads samples must call this, or `open_hdf5`."""
    import hdf5plugin  # noqa: F401


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    """An `h5py.File`, to read. In a truncated file, reading what is lost raises `CutOff`, an OSError.

    An error that leaves the block of a truncated file becomes a CablescaleError that begins by saying so.
    """
    import h5py

    load_filters()
    if location.is_local and (file := _open_on_disk(location)) is not None:
        with file:
            yield file
        return
    with ExitStack() as stack:
        if not location.is_local:
            stack.enter_context(collector_paused())
        read = partial(_read_at, location, stack.enter_context(location.open()))
        size = location.size()
        superblock = find_superblock(read, size)
        if superblock is None:
            raise CablescaleError(f"{location} is truncated or corrupt: it has no whole HDF5 superblock.")
        try:
            yield stack.enter_context(h5py.File(Salvaged(read, size, superblock), "r", **_NO_CACHE))
        except (Unreachable, MemoryError):
            raise
        except Exception as error:
            if size < superblock.stated_bytes:
                raise _explained(_truncated(location, size, superblock.stated_bytes), error) from None
            if superblock.is_open:
                raise _explained(f"{location} is still being written, or its writer never closed it", error) from None
            raise


def _open_on_disk(location: Location) -> Any:
    """None if HDF5 will not open the file as it is."""
    import h5py

    try:
        return h5py.File(location.path, "r", **_NO_CACHE)
    except OSError as error:
        if error.errno in _NO_LOCKS:
            with suppress(OSError):
                return h5py.File(location.path, "r", locking=False, **_NO_CACHE)
        elif "unable to lock" in str(error).lower():
            # Such a writer may leave the file in any state until it closes it. One in SWMR mode holds no lock.
            raise CablescaleError(
                f"{location} is open for writing in {_writer(location.path)}. Run again when it has closed the file."
            ) from None
    return None


def _writer(path: str) -> str:
    import psutil

    path = os.path.realpath(path)
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(file.path == path and getattr(file, "mode", "w") != "r" for file in process.open_files()):
                return f"{process.name()} (process {process.pid})"
    return "another program"


def _read_at(location: Location, file: BinaryIO, offset: int, count: int) -> bytes:
    def read() -> bytes:
        file.seek(offset)
        return file.read(count)

    return location.request(read)


def _explained(state: str, error: Exception) -> CablescaleError:
    if isinstance(error, CablescaleError):
        if not str(error).startswith(state):
            error.args = (f"{state}. {error}",)  # callers tell errors apart by their type
        return error
    if isinstance(error, CutOff):
        return CablescaleError(f"{state}, and the part that describes its data is lost.")
    return CablescaleError(f"{state}, and its data cannot be found: {cause(error)}")


def _truncated(location: Location, size: int, stated: int) -> str:
    return f"{location} is truncated: it holds {size:,} of {stated:,} bytes"


def is_on_disk(file: Any) -> bool:
    """Whether HDF5 reads this open file by its path. Only then can it follow links to other files."""
    return file.driver != "fileobj"


def truncation(location: Location, file: Any) -> str | None:
    """Says how much is left of an open file that was cut short."""
    if is_on_disk(file):
        return None
    size = location.size()
    stated = file.id.get_filesize()
    return _truncated(location, size, stated) if size < stated else None


def missing_filter(dataset: Any) -> str | None:
    """Says which filter of a dataset is not installed, and what to do."""
    import h5py

    pipeline = dataset.id.get_create_plist()
    for index in range(pipeline.get_nfilters()):
        number, _, _, name = pipeline.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            named = f" ({name.decode(errors='replace')[:60]})" if name else ""
            return (
                f"is compressed with HDF5 filter {number}{named}, which neither h5py nor hdf5plugin provides. "
                "Install that plugin, and name its folder in HDF5_PLUGIN_PATH, for the workers too."
            )
    return None
