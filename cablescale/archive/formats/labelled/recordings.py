"""Makes a recording out of named variables."""

from cablescale.archive.coords.distance_axis import read_distances
from cablescale.archive.coords.text_times import notes_on_unread_times, with_text_as_dates
from cablescale.archive.coords.time_axis import read_times
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.metadata.variables import (
    AXES,
    AmbiguousAxes,
    Variable,
    choose_variable,
    guessed_time_axis,
    stated_time_axis,
)
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.probe import Probe
from cablescale.archive.reading.reader import Hole
from cablescale.archive.recording import Recording, make_recording
from cablescale.errors import CablescaleError


def labelled_recording(
    variables: list[Variable], options: ReadOptions, source: str, cautious: bool = False
) -> Recording:
    """If `cautious`, a nearly square array whose axes nothing names is refused."""
    data = choose_variable(variables, options.variable, source)
    variables = [with_text_as_dates(variable) for variable in variables]
    attributes = Attributes(data.attrs, data.group_attrs)
    if options.quantity is None:
        attributes.quantity(data.name, source)  # the wrong kind of data is the cause to name, before any missing axis
    assumptions: list[str] = []
    axis = AXES.index(options.time_axis) if options.time_axis else stated_time_axis(data, variables)
    ambiguity = None
    if axis is None:
        try:
            axis = guessed_time_axis(data, source, cautious, assumptions)
        except AmbiguousAxes as error:
            ambiguity = error
            axis = 0
    problems = []  # Name everything that is missing at once.
    try:
        times = read_times(data, axis, variables, options, source)
    except CablescaleError as error:
        problems.append(str(error))
    try:
        distance_m = read_distances(data, 1 - axis, variables, options, source, assumptions)
    except CablescaleError as error:
        problems.append(str(error))
    if ambiguity:
        raise AmbiguousAxes(" ".join([str(ambiguity), *problems]))
    if problems:
        raise CablescaleError(" ".join(problems))
    recording = make_recording(source, data.name, data.grid(axis), times.pieces, distance_m, attributes, options)
    recording.assumptions = assumptions + times.assumptions
    recording.assumptions += notes_on_unread_times(variables, data.shape[axis])
    recording.dated = times.dated
    if not times.dated and options.start is None and attributes.unread_start:
        recording.assumptions.append(f"The start time {attributes.unread_start!r} is ambiguous or not understood.")
    recording.written = data.written(axis)
    recording.holes = _unstamped(recording, data.shape[axis])
    return recording


def _unstamped(recording: Recording, count: int) -> list[Hole]:
    """Samples that have data but no time cannot be scanned. Each hole is placed by the stamps beside it."""
    probe = Probe(recording.grid, range(len(recording.distance_m)), recording.written)
    timed = [piece for piece in recording.pieces if piece.period_ns]
    stops = [0, *(piece.samples.stop for piece in recording.pieces)]
    starts = [*(piece.first for piece in recording.pieces), count]
    holes = []
    for missing in (range(a, b) for a, b in zip(stops, starts, strict=True) if b > a):
        nearest = min(timed, key=lambda piece: abs(piece.samples.stop - missing.start))
        first = probe.nearest_data(missing)
        last = None if first is None else probe.nearest_data(missing, backward=True)
        with_data = 0 if first is None or last is None else last + 1 - first
        reason = f"{with_data} samples of {recording.name} have no time stamp" if with_data else "not written"
        start_ns = nearest.time_ns(missing.start)
        end_ns = nearest.time_ns(missing.stop)
        lost = bool(with_data) and missing.stop < count  # at the end, the stamps may not be written yet
        if with_data and (fault := probe.fault(missing)):  # the stamps were lost with the samples
            reason = fault.reason
            lost = True
        holes.append(Hole(start_ns, end_ns, recording.distance_m.min(), recording.distance_m.max(), reason, lost))
    return holes
