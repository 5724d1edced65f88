"""Follows an HDF5 dataset to the other files that hold its values: virtual datasets, external links and storage.

HDF5 answers with fill values or zeros, and no error, for a source that is away or too short. So each source is
looked for here, in the places where HDF5 looks, before HDF5 is asked.
"""

import math
import os
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

from cablescale.archive.formats.hdf5.opening import is_on_disk, missing_filter, open_hdf5, truncation
from cablescale.archive.reading.grid import overlap
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

_MAX_DEPTH = 16  # HDF5's own limit on links in a row; beyond it they go round in a circle
_MAX_NUMBERS_SKIPPED = 100  # how far past the end of a numbered series of sources to look for more
_BESIDE = ". To use the one beside the HDF5 file, set HDF5_EXTFILE_PREFIX='${ORIGIN}'"

Box = tuple[range, ...]


class Link(NamedTuple):
    """Part of a dataset whose values lie elsewhere."""

    box: Box  # it bounds the part, which may skip indices
    file: str  # as stored
    dataset: str | None  # None for a file of bare numbers
    needed: Box | None  # the indices of that dataset, or the bytes of that file; None for all that there are
    row_bytes: int = 1  # in a file of bare numbers


class Origin(NamedTuple):
    """The state of one file that part of a dataset rests on."""

    box: Box
    version: str
    problem: str | None = None


def links_of(location: Location, dataset: Any) -> list[Link]:
    """`dataset` was reached through the file at `location`."""
    holder = dataset.file
    if is_on_disk(holder) and not os.path.samefile(holder.filename, location.path):
        return [Link(_whole(dataset.shape), os.path.join(os.getcwd(), holder.filename), dataset.name, None)]
    if dataset.is_virtual:
        return [link for mapping in dataset.virtual_sources() for link in _virtual_links(location, mapping, dataset)]
    return list(_storage_links(dataset)) if dataset.external else []


def _virtual_links(location: Location, mapping: Any, dataset: Any) -> Iterator[Link]:
    box = _bounds(mapping.vspace, dataset.shape)
    if box is None:
        return
    names = (mapping.file_name, mapping.dset_name)
    if not any("%b" in name.replace("%%", "") for name in names):
        yield Link(box, _numbered(names[0], 0), _numbered(names[1], 0), _source_bounds(mapping.src_space))
        return
    # A series of sources, numbered from 0, one for each block. HDF5 ends the dataset at the first that is missing.
    start, stride, counts, block = mapping.vspace.get_regular_hyperslab()
    axis = counts.index(max(counts))
    for number in count():
        first = start[axis] + number * stride[axis]
        if first >= dataset.shape[axis]:
            _refuse_broken_series(location, names[0], number)
            return
        own = (*box[:axis], range(first, first + block[axis]), *box[axis + 1 :])
        yield Link(own, _numbered(names[0], number), _numbered(names[1], number), _source_bounds(mapping.src_space))


def _numbered(pattern: str, number: int) -> str:
    return "%".join(part.replace("%b", str(number)) for part in pattern.split("%%"))


def _refuse_broken_series(location: Location, pattern: str, end: int) -> None:
    later = {_numbered(pattern, number) for number in range(end + 1, end + _MAX_NUMBERS_SKIPPED)}
    if location.is_local and len(later) > 1 and any(_find_source(location, name) for name in later):
        raise CablescaleError(
            f"{location} takes its data from a numbered series of files, and HDF5 reads none past "
            f"{_numbered(pattern, end)}, which is missing or unreadable. Restore it, or scan those files themselves."
        )


def _bounds(space: Any, shape: tuple[int, ...]) -> Box | None:
    """Of a selection. One without a limit runs to the end of `shape`."""
    import h5py

    if space.get_select_type() == h5py.h5s.SEL_NONE:
        return None
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return _whole(shape)
    if space.is_regular_hyperslab():
        slabs = zip(*space.get_regular_hyperslab(), shape, strict=True)
        return tuple(range(at, min(at + (n - 1) * step + block, size)) for at, step, n, block, size in slabs)
    return tuple(range(first, last + 1) for first, last in zip(*space.get_select_bounds(), strict=True))


def _source_bounds(space: Any) -> Box | None:
    import h5py

    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return None
    if space.is_regular_hyperslab() and any(h5py.h5s.UNLIMITED in each for each in space.get_regular_hyperslab()):
        return None
    return _bounds(space, (h5py.h5s.UNLIMITED,) * space.get_simple_extent_ndims())


def _storage_links(dataset: Any) -> Iterator[Link]:
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    row_bytes = math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
    position = 0
    for name, offset, size in dataset.external:
        size = min(size, dataset.nbytes - position)
        if size > 0:
            rows = range(position // row_bytes, -(-(position + size) // row_bytes))
            path = os.path.abspath(os.path.join(prefix, name))
            yield Link((rows, *_whole(dataset.shape[1:])), path, None, (range(offset, offset + size),), row_bytes)
        position += size


def _whole(shape: tuple[int, ...]) -> Box:
    return tuple(map(range, shape))


def trace(location: Location, link: Link, depth: int = 0) -> list[Origin]:
    """Every file behind a link of the file at `location`, through any further links."""
    if not location.is_local:
        return [Origin(link.box, "", f"it links to {link.file}, and links are followed on disk only. Copy the files")]
    if depth > _MAX_DEPTH:
        return [Origin(link.box, "", f"its links go round in a circle, through {link.file}")]
    source = _find_source(location, link.file)
    is_stray = link.dataset is None and source is not None and source.path != link.file
    if source is None or is_stray:  # HDF5 does not search for external storage
        return [Origin(link.box, "", f"its source {link.file} is not there{_BESIDE if is_stray else ''}")]
    version = f"{source.name}:{source.version()}"
    try:
        origins = _trace_bytes(source, link) if link.dataset is None else _trace_dataset(source, link, depth)
    except MemoryError:
        raise
    except CablescaleError as error:
        return [Origin(link.box, version, f"its source {str(error).rstrip('.')}")]
    except Exception as error:  # h5py raises anything at all on damaged input.
        return [Origin(link.box, version, f"its source {source} cannot be read: {cause(error)}")]
    return [Origin(link.box, version), *origins]


def _find_source(holder: Location, name: str) -> Location | None:
    """In HDF5's order: see `H5Pset_virtual`. An absolute name that is not there is tried without its folders."""
    if name == ".":
        return holder
    folder = os.path.dirname(holder.path)
    prefixes = [each.replace("${ORIGIN}", folder) for each in os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)]
    folders = [*filter(None, prefixes), folder, os.getcwd(), os.path.dirname(os.path.realpath(holder.path))]
    relative = os.path.basename(name) if os.path.isabs(name) else name
    paths = [name] if os.path.isabs(name) else []
    paths += [os.path.join(each, relative) for each in folders]
    return next((Location(path) for path in paths if os.path.isfile(path)), None)


def _trace_bytes(source: Location, link: Link) -> list[Origin]:
    assert link.needed is not None
    (needed,) = link.needed
    size = source.size()
    if size >= needed.stop:
        return []
    rows = link.box[0]
    whole = max(0, size - needed.start) // link.row_bytes
    problem = f"its source {source} is truncated: it holds {size:,} of {needed.stop:,} bytes"
    return [Origin((rows[whole:], *link.box[1:]), "", problem)]


def _trace_dataset(source: Location, link: Link, depth: int) -> list[Origin]:
    assert link.dataset is not None
    with open_hdf5(source) as file:
        if not is_on_disk(file):
            raise CablescaleError(truncation(source, file) or f"{source} is being written, or was never closed")
        if file.get(link.dataset) is None:
            raise CablescaleError(f"{source} lacks the dataset {link.dataset}")
        dataset = file[link.dataset]
        needed = link.needed or _whole(dataset.shape)
        if any(indices.stop > size for indices, size in zip(needed, dataset.shape, strict=True)):
            raise CablescaleError(f"{source} holds fewer values than are linked to")
        if problem := missing_filter(dataset):
            raise CablescaleError(f"{source} {problem}")
        further = [each for each in links_of(source, dataset) if all(map(overlap, each.box, needed))]
    origins = [origin for each in further for origin in trace(source, each, depth + 1)]
    return [origin._replace(box=_moved(origin.box, needed, link.box)) for origin in origins]


def _moved(box: Box, source: Box, target: Box) -> Box:
    """Where part of a source appears in the dataset that links to it. If the link reshapes it, that may be anywhere."""
    if list(map(len, source)) != list(map(len, target)):
        return target
    parts = zip(map(overlap, box, source), source, target, strict=True)
    return tuple(into[part.start - own.start : part.stop - own.start] for part, own, into in parts)
