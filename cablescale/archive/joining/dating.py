"""Gives files their start from their names, and joins files whose starts were rounded."""

import os
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.archive.metadata.file_names import (
    CERTAIN_READINGS,
    DAY,
    POSSIBLE_READINGS,
    SECOND,
    NameTime,
    Reading,
    reading_of,
)
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.sources import Opened
from cablescale.errors import CablescaleError

_MOST_MISMATCH = 0.25  # between the length of the files and how far apart their names are, on average


class _Span(NamedTuple):
    start_ns: int
    length_ns: int
    period_ns: float


def _span(item: Opened) -> _Span:
    """From the first stored sample to the last, with any that are lost."""
    pieces = [piece for recording in item.recordings for piece in recording.pieces]
    holes = [hole for recording in item.recordings for hole in recording.holes]
    start_ns = min([piece.start_ns for piece in pieces] + [hole.start_ns for hole in holes])
    end_ns = max([piece.time_ns(piece.samples.stop) for piece in pieces] + [hole.end_ns for hole in holes])
    return _Span(start_ns, end_ns - start_ns, max(piece.period_ns for piece in pieces))


def move(recording: Recording, ns: int) -> None:
    recording.pieces = [piece._replace(start_ns=piece.start_ns + ns) for piece in recording.pieces]
    recording.holes = [hole._replace(start_ns=hole.start_ns + ns, end_ns=hole.end_ns + ns) for hole in recording.holes]


def date_files(opened: list[Opened], options: ReadOptions) -> ReadOptions:
    """Move the recordings of each file to its start. Returns the options, less a `start` that has been used."""
    files = [item for item in opened if item.recordings]
    undated = [item for item in files if options.name_format or not all(r.dated for r in item.recordings)]
    notes = []
    if undated and (times := _name_times(undated, options)):
        notes = _date_by_names(undated, times, options)
        if not times[0].has_date and options.start_day_ns is not None:
            options = options.model_copy(update={"start": None})
    elif len(undated) == len(files) > 1 and _share_a_clock(files):
        for item in files:
            item.timed_by_others = True
            for recording in item.recordings:
                recording.dated = True
        if options.start is None:
            notes = ["No start time is known: the files' times count from 1970-01-01. Set it with --start."]
    elif len(undated) > 1:
        raise CablescaleError(_why_undated(undated))
    rounded = [item for item in files if item.start_step_ns and all(r.dated for r in item.recordings)]
    notes += _join_rounded(sorted(rounded, key=_span))
    if notes:
        files[0].recordings[0].assumptions += notes
    return options


def _share_a_clock(files: list[Opened]) -> bool:
    """Whether each file's own times go on from another's, as 0 to 30 s and then 30 to 60 s do."""
    spans = sorted(map(_span, files))
    return all(later.start_ns > span.start_ns + span.length_ns - span.period_ns for span, later in pairwise(spans))


def _name_times(files: list[Opened], options: ReadOptions) -> list[NameTime] | None:
    paths = [str(item.location) for item in files]
    if options.name_format:
        depth = options.name_format.count("/") + 1
        reading = reading_of(options.name_format)
        tails = ["/".join(path.replace(os.sep, "/").split("/")[-depth:]) for path in paths]
        if unfit := next((path for path, tail in zip(paths, tails, strict=True) if not reading(tail)), None):
            raise CablescaleError(
                f"The name of {unfit} holds no time like --name-format {options.name_format!r}. Mend the pattern, or "
                "leave the file out with a glob."
            )
        return _read_all(reading, tails)
    paths = [path.replace(os.sep, "/") for path in paths]
    for reading in CERTAIN_READINGS:
        if times := _read_all(reading, paths):
            return times
    spans = [_span(item) for item in files]
    possible = filter(None, (_read_all(reading, paths) for reading in POSSIBLE_READINGS))
    return next((times for times in possible if _follow_each_other(times, spans)), None)


def _why_undated(files: list[Opened]) -> str:
    paths = [str(item.location).replace(os.sep, "/") for item in files]
    timeless = (path for path in paths if not any(reading(path) for reading in CERTAIN_READINGS + POSSIBLE_READINGS))
    problem = (
        f"{next(timeless, paths[0])} does not say when it starts, so it cannot be put in order with the other files."
    )
    if times := next(filter(None, (_read_all(reading, paths) for reading in POSSIBLE_READINGS)), None):
        problem += f" {_mismatch(times, [_span(item) for item in files])}"
    return (
        f"{problem} If the names hold the times, say how, such as --name-format %H%M%S or %d%m%Y_%H%M%S. Otherwise "
        "scan it alone with --start TIME, or give each file a time coordinate."
    )


def _mismatch(times: list[NameTime], spans: list[_Span]) -> str:
    length_s = np.median([span.length_ns for span in spans]) / 1e9
    apart_s = np.median(np.diff(sorted(time.ns for time in times))) / 1e9
    return (
        f"The files last {length_s:g} s, but their names, read as times, are {apart_s:g} s apart. If they should "
        "follow each other, check --rate and --time-axis."
    )


def _read_all(reading: Reading, texts: list[str]) -> list[NameTime] | None:
    times = [time for text in texts if (time := reading(text))]
    if len(times) < len(texts):
        return None
    return times if all(time.has_date for time in times) else _across_midnight(times)


def _across_midnight(times: list[NameTime]) -> list[NameTime]:
    """Without dates, a recording is taken to begin after its longest pause, if that is over half a day."""
    pauses = [(later - earlier, later) for earlier, later in pairwise(sorted(time.ns for time in times))]
    pause_ns, begin_ns = max(pauses, default=(0, 0))
    if pause_ns <= DAY / 2 or max(time.ns for time in times) >= DAY:
        return times
    return [time._replace(ns=time.ns + DAY) if time.ns < begin_ns else time for time in times]


def _follow_each_other(times: list[NameTime], spans: list[_Span]) -> bool:
    """Whether at least half of the files begin where the one before ends, as nearly as their names can say."""
    ordered = sorted(zip(times, spans, strict=True))
    step_ns = max(min(times[0].step_ns, SECOND), 2 * spans[0].period_ns)
    pauses_ns = [following.ns - time.ns - span.length_ns for (time, span), (following, _) in pairwise(ordered)]
    small_ns = [pause for pause in pauses_ns if abs(pause) < step_ns]
    if not small_ns or 2 * len(small_ns) < len(pauses_ns):
        return False
    # Errors of rounding do not add up, as those of a counter read as seconds do.
    stints = 1 + len(pauses_ns) - len(small_ns)
    return abs(sum(small_ns)) < min(stints * step_ns, _MOST_MISMATCH * len(small_ns) * ordered[0][1].length_ns)


def files_follow_each_other(opened: list[Opened], options: ReadOptions) -> bool:
    """The same by whatever dates the files. It is evidence that their lengths have been read rightly."""
    files = [item for item in opened if item.recordings]
    spans = [_span(item) for item in files]
    if options.name_format or not all(recording.dated for item in files for recording in item.recordings):
        times = _name_times(files, options)
    else:
        times = [NameTime(span.start_ns, SECOND) for span in spans]
    return bool(times) and _follow_each_other(times or [], spans)


def _date_by_names(files: list[Opened], times: list[NameTime], options: ReadOptions) -> list[str]:
    spans = [_span(item) for item in files]
    _refuse_shared_times(files, times)
    day_ns = options.start_day_ns or 0
    for item, time, span in zip(files, times, spans, strict=True):
        for recording in item.recordings:
            move(recording, time.ns + (0 if time.has_date else day_ns) - span.start_ns)
            recording.dated = True
        item.start_step_ns = time.step_ns
        item.timed_by_others = True
    notes = ["The start of each file is read from its name, as UTC unless it gives a zone."]
    if not times[0].has_date and options.start is None:
        notes.append("The names give no date: 1970-01-01 is assumed. Set it with --start DATE.")
    if len(files) > 1 and not _follow_each_other(times, spans):
        notes.append(_mismatch(times, spans))
    return notes


def _refuse_shared_times(files: list[Opened], times: list[NameTime]) -> None:
    """Only one of them would be read. Copies in other folders, and other stretches of the fibre, do no harm."""
    seen: dict[tuple[int, float], Opened] = {}
    for item, time in zip(files, times, strict=True):
        other = seen.setdefault((time.ns, float(item.recordings[0].distance_m[0])), item)
        if other is not item and (other.location.name != item.location.name or not time.has_date):
            raise CablescaleError(
                f"The names of {other.location} and {item.location} give the same time. Say how to read them with "
                "--name-format, or choose one series of files with a glob."
            )


def _join_rounded(files: list[Opened]) -> list[str]:
    """Files of 8.192 s that are named to the second seem to overlap and to leave gaps. They do neither."""
    spans = [_span(item) for item in files]
    pauses_ns = [following.start_ns - span.start_ns - span.length_ns for span, following in pairwise(spans)]
    step_ns = max((item.start_step_ns for item in files), default=0)
    small_ns = [ns for ns, span in zip(pauses_ns, spans, strict=False) if span.period_ns / 2 < abs(ns) < step_ns]
    # Gaps alone may be real. So are overlaps that no gap makes up for, once they add up to a step.
    if not small_ns or min(small_ns) > 0 or (max(small_ns) < 0 and -sum(small_ns) >= step_ns):
        return []
    end_ns = spans[0].start_ns
    lateness = [0]  # the least and the most by which the stated starts of this stint follow the joined ones
    for item, span in zip(files, spans, strict=True):
        lateness = [min(*lateness, span.start_ns - end_ns), max(*lateness, span.start_ns - end_ns)]
        if lateness[1] - lateness[0] >= step_ns:
            end_ns = span.start_ns
            lateness = [0]
        for recording in item.recordings:
            move(recording, end_ns - span.start_ns)
        item.timed_by_others = True
        end_ns += span.length_ns
    step_s = step_ns / 1e9
    return [f"The files' starts are rounded to {step_s:g} s. Files that meet within that are taken to have no gap."]
