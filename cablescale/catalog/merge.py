"""From the alarms of every segment and span of a cable to its events. The rules are in docs/method.md."""

import hashlib

import numpy as np
import pandas as pd

from cablescale.catalog.arrivals import drowned, sort_wide
from cablescale.catalog.echoes import echoes
from cablescale.catalog.groups import Groups, to_rows
from cablescale.catalog.lasting import follow_to_the_end
from cablescale.catalog.tracks import link, rejoin, untangle
from cablescale.detection.findings import Shape

AT_AN_END_S = 1.5
TEST_NAMES = {
    Shape.LOAD: "point load",
    Shape.OFFSET: "local mean",
    Shape.CHANNEL_STEP: "channel step",
    Shape.ENERGY: "energy",
    Shape.WIDE_ENERGY: "wide energy",
    Shape.COMMON_STEP: "common jump",
    Shape.PAPER: "paper",
}


def merge_alarms(
    alarms: np.ndarray, cable: str, extent_m: tuple[float, float], runs_ns: list[tuple[int, int]]
) -> pd.DataFrame:
    """`runs_ns` are the unbroken stretches of the record. The result does not depend on the order of `alarms`."""
    origin_ns = min(start for start, _ in runs_ns)
    runs = np.sort((np.array(runs_ns) - origin_ns) / 1e9, 0)
    rows = to_rows(alarms, origin_ns)
    is_drop, is_wide = (
        rows["shape"] == Shape.ENERGY_DROP,
        np.isin(rows["shape"], (Shape.WIDE_ENERGY, Shape.COMMON_STEP)),
    )
    local = rows[~is_drop & ~is_wide]
    arrivals, radiated, broad = sort_wide(rows[is_wide], local, extent_m[1] - extent_m[0])

    local = np.concatenate([local, broad])
    local = local[np.argsort(local["start"], kind="stable")]
    tangles = Groups(local, link(local))
    events = rejoin(untangle(tangles.only(~drowned(tangles, arrivals, radiated))))
    events = events.only(events.triggered & ~drowned(events, arrivals, radiated))
    events = events.only(~echoes(events, extent_m))
    events = events.only(~events.top["masked"] | (events.mean(events.rows["masked"], events.strength) < 0.3))
    events, start, end = follow_to_the_end(events, rows[is_drop], runs[:, 1])

    tables = [
        _describe(events, start, end, _local_kinds(events)),
        _describe(
            arrivals, arrivals.boxes.start, arrivals.most(arrivals.rows["end"]), _wide_kinds(arrivals), wide=True
        ),
    ]
    table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
    return _frame(table, cable, origin_ns, runs)


def _local_kinds(events: Groups) -> np.ndarray:
    rows = events.rows
    on_top = abs(rows["peak_m"] - events.top["peak_m"][events.label]) < rows["step"]
    faulty = events.mean(rows["glitch"] & on_top, events.strength) >= 0.5
    conditions = [~np.isnan(events.speed), faulty, events.steady]
    return np.select(conditions, ["moving", "instrument", "sustained"], "vibration")


def _wide_kinds(arrivals: Groups) -> np.ndarray:
    """A jump that comes with little else is the instrument's."""
    rows = arrivals.rows
    jumped, shaken = arrivals.least(rows["start"], rows["glitch"]), arrivals.boxes
    return np.where(
        (jumped - shaken.start < 1.5) & (shaken.end - arrivals.most(rows["end"], rows["glitch"]) < 4),
        "instrument",
        "cable-wide",
    )


def _describe(
    events: Groups, start: np.ndarray, end: np.ndarray, kind: np.ndarray, wide: bool = False
) -> dict[str, np.ndarray]:
    rows, top = events.rows, events.top
    opener = rows[events.first(rows["triggers"])]
    loaded = np.isfinite(rows["force_n"]) & (events.strength >= 0.5)
    # In strain rate the force is the area of a short pulse, of which most windows hold only a part.
    force = np.where(
        top["is_rate"], events.most(rows["force_n"], loaded), events.mean(rows["force_n"], loaded * events.strength)
    )
    force = np.where((events.total(loaded) > 0) & events.steady, force, np.nan)
    low, high = (events.least(rows["start_m"]), events.most(rows["end_m"])) if wide else events.boxes[2:]
    return {
        "opened_ns": opener["start_ns"],
        "opened_m": opener["peak_m"],
        "start": start,
        "end": end,
        "peak": np.clip(top["time"], start, end),
        "start_m": low,
        "end_m": high,
        "peak_m": np.clip(top["peak_m"] if wide else events.place, low, high),
        "score": top["score"].astype(float),
        "kind": kind,
        "speed_mps": np.where(kind == "moving", events.speed, np.nan),
        "shape": top["shape"],
        "low_hz": top["low_hz"],
        "high_hz": top["high_hz"],
        "force_n": np.where(kind == "instrument", np.nan, force),
    }


def _frame(table: dict[str, np.ndarray], cable: str, origin_ns: int, runs: np.ndarray) -> pd.DataFrame:
    order = np.lexsort([table["peak_m"], table["start"]])
    table = {name: values[order] for name, values in table.items()}
    began = runs[(np.searchsorted(runs[:, 0], table["start"] + 1e-6) - 1).clip(0), 0]
    ended = runs[np.searchsorted(runs[:, 1], table["end"] - 1e-6).clip(max=len(runs) - 1), 1]
    times = {
        f"{name}_time": origin_ns + np.round(table[name] * 1e6).astype(np.int64) * 1000
        for name in ("start", "end", "peak")
    }
    tests = zip(table["shape"].tolist(), table["low_hz"].tolist(), table["high_hz"].tolist(), strict=True)
    openers = zip(table["opened_ns"].tolist(), table["opened_m"].tolist(), table["shape"].tolist(), strict=True)
    return pd.DataFrame(
        {
            "event_id": _unique([_event_id(cable, time_ns, metres) for time_ns, metres, _ in openers]),
            "cable": cable,
            **{name: pd.to_datetime(values, utc=True) for name, values in times.items()},
            **{name: table[name].round(2) for name in ("start_m", "end_m", "peak_m", "score")},
            "kind": table["kind"],
            "speed_mps": table["speed_mps"].round(3),
            "test": [
                TEST_NAMES[shape] + (f" {low:.3g}-{high:.3g} Hz" if high > 0 else "") for shape, low, high in tests
            ],
            "force_n": table["force_n"].astype(np.float32).astype(float),
            "cut_short": (table["start"] - began < AT_AN_END_S) | (ended - table["end"] < AT_AN_END_S),
        }
    )


def _event_id(cable: str, time_ns: int, metres: float) -> str:
    """From the event's first alarm, so that it stays as the event grows. The letter keeps it text in a spreadsheet.

    Later windows still move that alarm by metres, so only its kilometre counts, cut away from round distances.
    """
    place = (metres + 237.3) // 1000
    return "e" + hashlib.blake2b(f"{cable}|{round(time_ns / 1e6)}|{place:.0f}".encode(), digest_size=7).hexdigest()


def _unique(ids: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    for index, name in enumerate(ids):
        seen[name] = seen.get(name, 0) + 1
        ids[index] += f"-{seen[name]}" * (seen[name] > 1)
    return ids
