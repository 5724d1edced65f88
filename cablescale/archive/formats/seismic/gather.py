"""Puts the traces of all files side by side: which channel each is, and which samples."""

import re
from fnmatch import fnmatchcase

import numpy as np

from cablescale.archive.coords.time_axis import SAME_RATE, at_rate
from cablescale.archive.formats.trace_grid import PLACED, SEGMENT_SAMPLES, TraceFile, TraceGrid
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Piece, Recording, make_recording
from cablescale.errors import CablescaleError

_CHUNK_CHANNELS = 128
_MOSTLY = 0.75  # of the steps between channel numbers, for two codes to be read as one number
_NOTABLE_SHIFT = 0.1  # samples


def gather_recordings(files: list[TraceFile], options: ReadOptions, description: str) -> list[Recording]:
    """One recording for each stretch of time in which some channel has samples."""
    kind = files[0].kind
    codes = _chosen({code for file in files for code in file.codes}, options.variable, description)
    if len(codes) < 2:
        raise CablescaleError(
            f"{description} holds a single {kind} channel, {codes[0]}, and a scan needs many along a fibre. "
            "Give the folder or glob that has them all."
        )
    numbers, numbering = channel_numbers(codes, description)
    if options.spacing is None:
        raise CablescaleError(
            f"{description} is {kind}, which numbers its channels and states no spacing. Give the distance from one "
            "number to the next with --spacing METRES."
        )
    ordered = np.unique(list(numbers.values()))
    channel_of = dict(zip(numbers, np.searchsorted(ordered, list(numbers.values())).tolist(), strict=True))
    files = [file for file in files if not channel_of.keys().isdisjoint(file.codes)]
    notes = [f"The {numbering} numbers the channels: channel n is taken to lie at n x {options.spacing:g} m."]
    if (steps := np.diff(ordered)).max() > steps.min():
        after = ordered[np.argmax(steps > steps.min())]
        notes.append(f"The channel numbers skip, first after {after}. There are no traces for the fibre in between.")

    segments = np.concatenate([file.segments for file in files])
    placed = np.zeros(len(segments), PLACED)
    placed["file"] = np.repeat(np.arange(len(files)), [len(file.segments) for file in files])
    placed["channel"] = np.concatenate(
        [np.array([channel_of.get(code, -1) for code in file.codes])[file.segments["trace"]] for file in files]
    )
    for column in ("count", "offset", "size", "record_bytes"):
        placed[column] = segments[column]
    segments = segments[placed["channel"] >= 0]
    placed = placed[placed["channel"] >= 0]

    recordings = []
    distance_m = ordered * options.spacing
    for rate_hz, members in _stretches(segments):
        start_ns = segments["start_ns"][members]
        recordings.append(_recording(files, placed[members], start_ns, rate_hz, distance_m, options))
        recordings[-1].assumptions[:0] = notes
    return recordings


def _chosen(codes: set[str], pattern: str | None, description: str) -> list[str]:
    """`pattern` is a channel code, or a whole code with wildcards."""
    if pattern is None:
        return sorted(codes)
    chosen = [code for code in codes if fnmatchcase(code, pattern if "." in pattern else f"*.{pattern}")]
    if not chosen:
        raise CablescaleError(
            f"{description} has no traces that match --variable {pattern!r}. Their codes are like {min(codes)}."
        )
    return sorted(chosen)


def channel_numbers(codes: list[str], description: str) -> tuple[dict[str, int], str]:
    """The number of each trace, from the digits of the codes that vary, and the name of those codes."""
    fields = [code.split(".") for code in codes]
    names = {1: "station", 2: "location", 3: "channel"}
    varying = [at for at in names if len({parts[at] for parts in fields}) > 1]
    if not all(parts[3].isdecimal() for parts in fields):  # HS1 and HS2 are two kinds of data
        varying = [at for at in varying if at != 3]
    digits = ["".join(re.findall(r"\d", "".join(parts[at] for at in varying))) for parts in fields]
    families = {
        ".".join(re.sub(r"\d+", "*", part) if at in varying else part for at, part in enumerate(parts))
        for parts in fields
    }
    if len(families) == 1 and all(digits):
        numbers = list(map(int, digits))
        steps = np.diff(sorted(numbers))
        if steps.min() > 0 and (len(varying) == 1 or np.mean(steps == steps.min()) > _MOSTLY):
            return dict(zip(codes, numbers, strict=True)), " and ".join(names[at] for at in varying) + " code"
    if len(families) == 1:
        families = {".".join([parts[0], "*", *parts[2:]]) for parts in fields}
    listed = ", ".join(sorted(families)[:6]) + (" and more" if len(families) > 6 else "")
    raise CablescaleError(
        f"The traces of {description} are not one series numbered in the station or location code: {listed}. "
        f"Choose the fibre's with --variable, such as --variable '{min(families)}'."
    )


def _stretches(segments: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The rate of each stretch without a gap in all channels, and the indices of its segments in time order."""
    by_rate = np.argsort(segments["rate_hz"], kind="stable")
    rates_hz = segments["rate_hz"][by_rate]
    stretches = []
    for alike in np.split(by_rate, np.flatnonzero(np.diff(rates_hz) > SAME_RATE * rates_hz[1:]) + 1):
        rate_hz = float(np.median(segments["rate_hz"][alike]))
        alike = alike[np.argsort(segments["start_ns"][alike], kind="stable")]
        start_ns = segments["start_ns"][alike]
        end_ns = np.maximum.accumulate(start_ns + np.rint(segments["count"][alike] * 1e9 / rate_hz).astype(np.int64))
        # Where all channels begin again off the beat, the clock has stepped: that also ends a stretch.
        apart = (start_ns[1:] - end_ns[:-1]) * rate_hz / 1e9 > _NOTABLE_SHIFT
        stretches += [(rate_hz, members) for members in np.split(alike, np.flatnonzero(apart) + 1)]
    return stretches


def _recording(
    files: list[TraceFile],
    placed: np.ndarray,
    start_ns: np.ndarray,
    rate_hz: float,
    distance_m: np.ndarray,
    options: ReadOptions,
) -> Recording:
    position = (start_ns - start_ns[0]) * (rate_hz / 1e9)
    placed["first"] = np.rint(position)
    count = int((placed["first"] + placed["count"]).max())
    own = {number: files[number] for number in np.unique(placed["file"]).tolist()}
    dtype = np.result_type(*{file.dtype for file in own.values()})
    notes = []
    if np.abs(position - placed["first"]).max() > _NOTABLE_SHIFT:
        notes.append("The traces are not all sampled at the same instants. Each is moved to the nearest sample.")
    if not _is_complete(placed, count, len(distance_m)):
        notes.append("Some channels lack samples that others have. A scan lists them in its coverage.")
        dtype = np.result_type(dtype, np.float32)  # so that `ingest` can store NaN for them
    sources = {number: file.source for number, file in own.items()}
    chunks = (min(SEGMENT_SAMPLES, count), min(_CHUNK_CHANNELS, len(distance_m)))
    grid = TraceGrid(sources, placed, int(placed["count"].max()), dtype, chunks)
    pieces = [Piece(0, count, int(start_ns[0]), 1e9 / rate_hz, 1e2 / rate_hz)]  # the rate may have been a float32
    pieces = at_rate(pieces, count, options.rate) if options.rate else pieces
    name = min(str(source.location) for source in sources.values())
    recording = make_recording(name, "", grid, pieces, distance_m, Attributes(), options)
    recording.assumptions += notes
    recording.dated = all(file.dated for file in own.values())
    return recording


def _is_complete(placed: np.ndarray, count: int, channels: int) -> bool:
    """Whether every channel has every sample. Laid end to end, the channels must then leave no gap."""
    first = placed["channel"].astype(np.int64) * count + placed["first"]
    order = np.argsort(first)
    reached = np.maximum.accumulate((first + placed["count"])[order])
    return bool((np.append(first[order], channels * count) <= np.append(0, reached)).all())
