"""NumPy's .npy and .npz files. Only their headers go through NumPy, so nothing is ever unpickled."""

import io
import math
import struct
import zipfile
from contextlib import suppress
from typing import Any

from numpy.lib import format as npy

from cablescale.archive.formats.arrays.raw_grid import RawArray, RawGrid
from cablescale.archive.formats.arrays.recordings import MAX_FACT_ITEMS, saved_recording
from cablescale.archive.formats.base import ZIP_MAGIC, Candidate, Format, NotDasData, Unusable
from cablescale.archive.formats.streams import Deflated, truncated
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import overlap
from cablescale.archive.reading.reader import Hole
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location

_ZIP_HEADER = struct.Struct("<4s22xHH")  # the signature, and the lengths of the name and the extra field


def _read_header(file: Any, location: Location, offset: int = 0, deflated: Deflated | None = None) -> RawArray:
    major, _ = npy.read_magic(file)
    # Version 3 differs from 2 only in how the names of fields are encoded.
    shape, column_major, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return RawArray(location, offset + file.tell(), shape, dtype, dtype.newbyteorder("="), column_major, deflated)


def _read_npy(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    array = _read_header(io.BytesIO(candidate.head), location)
    if array.dtype.hasobject:
        raise NotDasData(
            f"{location} holds pickled Python objects, which are never loaded. Save the samples alone with "
            "numpy.save, or with their rate and spacing with numpy.savez."
        )
    recording = saved_recording([array.variable("data")], {}, options, str(location))
    return [_without_lost_end(recording, array)]


def _without_lost_end(recording: Recording, array: RawArray) -> Recording:
    """Where a cut file lacks its last samples, that is known at once. Lost channels show when they are read."""
    assert isinstance(recording.grid, RawGrid)
    (piece,) = recording.pieces
    stored_bytes = array.location.size() - array.offset
    whole = overlap(piece.samples, range(stored_bytes // (len(recording.distance_m) * array.stored.itemsize)))
    if len(whole) < piece.count and whole and recording.grid.rows_are_samples:
        reason = f"{recording.name} is truncated: it holds {len(whole)} of its {piece.count} samples"
        ends_m = float(recording.distance_m.min()), float(recording.distance_m.max())
        recording.holes.append(Hole(piece.time_ns(whole.stop), piece.time_ns(piece.count), *ends_m, reason, True))
        recording.pieces = [piece.part(whole)]
    return recording


def _is_npz(candidate: Candidate) -> bool:
    """By the name of its first member."""
    if not candidate.head.startswith(ZIP_MAGIC) or len(candidate.head) < _ZIP_HEADER.size:
        return False
    _, name_length, _ = _ZIP_HEADER.unpack_from(candidate.head)
    name = candidate.head[_ZIP_HEADER.size :][:name_length]
    return candidate.suffix != ".zip" and name.endswith(b".npy")


def _read_npz(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    try:
        arrays = _listed_arrays(location)
    except zipfile.BadZipFile:
        arrays = _arrays_before_the_cut(location)
        if not any(len(array.shape) > 1 for array in arrays.values()):
            raise
        recording = _npz_recording(arrays, options, location)
        recording.assumptions.append(f"{truncated(location)}: any variable after {list(arrays)[-1]} is lost.")
        return [recording]
    return [_npz_recording(arrays, options, location)]


def _npz_recording(arrays: dict[str, RawArray], options: ReadOptions, location: Location) -> Recording:
    variables = []
    facts = {}
    for name, array in arrays.items():
        if array.dtype.hasobject or math.prod(array.shape) != 1:
            variables.append(array.variable(name))
        elif 0 < array.dtype.itemsize <= 4 * MAX_FACT_ITEMS:  # four bytes to a character
            facts[name] = array.flat()[0]
    return saved_recording(variables, facts, options, str(location))


def _listed_arrays(location: Location) -> dict[str, RawArray]:
    with location.open() as file, zipfile.ZipFile(file) as packed:
        members = [member for member in packed.infolist() if member.filename.endswith(".npy")]
        return {member.filename.removesuffix(".npy"): _member_array(location, packed, member) for member in members}


def _arrays_before_the_cut(location: Location) -> dict[str, RawArray]:
    """Of a file that has lost the list at its end. If not compressed, each array's header leads to the next."""
    arrays = {}
    position = 0
    size = location.size()
    with location.open() as file, suppress(ValueError, struct.error):  # a header that is cut
        while position < size:
            file.seek(position)
            signature, name_length, extra_length = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
            if signature != ZIP_MAGIC:
                break
            name = file.read(name_length).decode(errors="replace").removesuffix(".npy")
            file.read(extra_length)
            array = _read_header(file, location)
            position = array.offset + math.prod(array.shape) * array.stored.itemsize
            if position <= size or len(array.shape) > 1:
                arrays[name] = array
    return arrays


def _member_array(location: Location, packed: zipfile.ZipFile, member: zipfile.ZipInfo) -> RawArray:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Unusable(f"{location} is compressed in a way that NumPy does not write. Save it with numpy.savez.")
    header = location.read(member.header_offset, member.header_offset + _ZIP_HEADER.size)
    _, name_length, extra_length = _ZIP_HEADER.unpack(header)
    start = member.header_offset + _ZIP_HEADER.size + name_length + extra_length
    with packed.open(member) as file:
        if member.compress_type == zipfile.ZIP_STORED:
            return _read_header(file, location, start)
        return _read_header(file, location, deflated=Deflated(start, start + member.compress_size, member.CRC))


NPY = Format("NumPy .npy", lambda candidate: candidate.head.startswith(npy.MAGIC_PREFIX), _read_npy, (".npy",))
NPZ = Format("NumPy .npz", _is_npz, _read_npz, (".npz",))
