"""DASVader's JLD2 files: a Julia range of seconds, and a date for each sample."""

from dataclasses import replace

from cablescale.archive.formats.hdf5.opening import open_hdf5
from cablescale.archive.formats.vendors.common import Signal, even_piece, spelled_units
from cablescale.core.files.storage import Location

_JULIA_1970_MS = 62_135_683_200_000  # Julia counts milliseconds from the last day of the year 0
_MILLISECOND_NS = 10**6


def as_stored(location: Location, signal: Signal) -> Signal:
    """What DASCore read, with the file's own times, and as the strain rate that DASVader documents.

    The dates are made from the first and the range's step, so there are no gaps. A cut keeps the range's first second,
    which DASCore adds to a date that includes it already.
    """
    with open_hdf5(location) as file:
        record = file["dDAS"][()]
        first_date = file[record["htime"]][:1].tobytes()  # one integer, within however many structs
    start_ns = (int.from_bytes(first_date, "little", signed=True) - _JULIA_1970_MS) * _MILLISECOND_NS
    seconds = record["time"]
    step_s = float(seconds["step"]["hi"] + seconds["step"]["lo"])
    piece = even_piece(int(seconds["len"]), start_ns, 1 / step_s, jitter_ns=_MILLISECOND_NS)
    facts = {**signal.facts, "data_type": "strain_rate", "data_units": spelled_units("nanostrain/s")}
    return replace(signal, pieces=[piece], facts=facts)
