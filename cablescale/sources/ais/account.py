"""Say what was read of the AIS files, what was left out, and what they did not cover."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cablescale.sources.ais.reading import Traffic
from cablescale.sources.ais.reception import AREA_M
from cablescale.sources.ais.rows import FileLog
from cablescale.sources.ais.tracks import LONGEST_SILENCE_S

_MOST_NAMED = 3
_MOST_RECORDED = 1000
_SHORTEST_NOTED_HOLE_S = 60.0  # the first and last report seldom fall on the ends of a scan


def traffic_record(traffic: Traffic, start_s: float, end_s: float) -> dict[str, Any]:
    files = traffic.files
    holes = traffic.reception.holes_s(start_s, end_s)
    return {
        "files": len(files),
        "rows": sum(log.rows for log in files),
        "positions": sum(log.positions for log in files),
        "other_stations": sum(log.other_stations for log in files),
        "bad_rows": dict(_bad_rows(files).most_common()),
        "damaged_files": [log.name for log in files if log.damage],
        "jumps": traffic.tracks.jumps,
        "vessels": len(np.unique(traffic.tracks.points["mmsi"])),
        "covered": round(1 - float(np.diff(holes).sum()) / (end_s - start_s), 4),
        "not_covered": [[_iso(start), _iso(end)] for start, end in holes[:_MOST_RECORDED]],
    }


def traffic_notes(traffic: Traffic, start_s: float, end_s: float) -> list[str]:
    files = traffic.files
    notes = [
        f"AIS {log.name} is damaged or unfinished ({log.damage}). Its first {log.rows:,} rows were used, but it does "
        "not count as covering any time. Download it again."
        for log in files
        if log.damage
    ]
    if bad := _bad_rows(files):
        causes = "; ".join(f"{count:,} with {cause}{_example(files, cause)}" for cause, count in bad.most_common())
        notes.append(f"{bad.total():,} of {sum(log.rows for log in files):,} AIS rows were left out: {causes}.")
    if traffic.tracks.jumps:
        notes.append(f"Impossible jumps in AIS positions: {traffic.tracks.jumps:,}. No track is drawn across them.")
    if traffic.tracks.are_too_sparse:
        notes.append(
            f"Most AIS reports near the route are over {LONGEST_SILENCE_S / 60:g} minutes apart, too far to join. So "
            "crossings are missed, and no event is flagged as unidentified. Get AIS at its full rate."
        )
    if traffic.passed_over:
        count = len(traffic.passed_over)
        notes.append(f"Files passed over as not AIS: {count:,}. The first: {traffic.passed_over[0]}")
    if assumed := [log.name for log in files if log.assumed_utc]:
        notes.append(f"AIS times that name no zone were taken as UTC, in {_some(assumed)}.")
    notes += [
        f"AIS dates such as 01/02 were read with the {'day' if day_first else 'month'} first, since that puts them in "
        "the time of the scan. Write them as in 2024-03-01 to be sure."
        for day_first in sorted(traffic.guessed_day_first)
    ]
    return notes + _reception_notes(traffic, start_s, end_s)


def _reception_notes(traffic: Traffic, start_s: float, end_s: float) -> list[str]:
    reception = traffic.reception
    unflagged = "No event is flagged as unidentified there."
    places = reception.covered_places
    if not places.any():
        return [
            f"No whole AIS file has reports within {AREA_M / 1000:g} km of the route, so no event is flagged as "
            "unidentified. Check the area of the files, and that latitude and longitude are not swapped."
        ]
    notes = []
    if not places.all():
        bare_m = reception.along_m[~places]
        notes.append(
            f"AIS has no reports within {AREA_M / 1000:g} km of {1 - places.mean():.0%} of the fibre, between "
            f"{bare_m[0]:,.0f} and {bare_m[-1]:,.0f} m. {unflagged}"
        )
    holes = reception.holes_s(start_s, end_s)
    share = np.diff(holes).sum() / (end_s - start_s)
    long_holes = [f"{_iso(start)} to {_iso(end)}" for start, end in holes if end - start >= _SHORTEST_NOTED_HOLE_S]
    if share >= 1:
        spans = reception.spans_s()
        notes.append(
            f"AIS covers none of the scanned time: it runs from {_iso(spans[0, 0])} to {_iso(spans[-1, 1])}, and the "
            f"scan from {_iso(start_s)} to {_iso(end_s)}. Check the dates and the time zone of both."
        )
    elif long_holes:
        notes.append(f"AIS does not cover {100 * share:.3g}% of the scanned time: {_some(long_holes)}. {unflagged}")
    return notes


def _bad_rows(files: Sequence[FileLog]) -> Counter[str]:
    return sum((log.bad for log in files), Counter())


def _example(files: Sequence[FileLog], cause: str) -> str:
    log = next(log for log in files if cause in log.bad)
    return f" (such as {log.examples[cause]!r} in {log.name.rpartition('/')[2]})" if log.examples[cause].strip() else ""


def _some(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more


def _iso(time_s: float) -> str:
    return f"{np.datetime64(round(time_s), 's')}Z"
