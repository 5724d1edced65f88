"""A run's events, for use from Python."""

import dataclasses
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cablescale.catalog import table
from cablescale.catalog.compare import Comparison, compare, was_examined
from cablescale.catalog.display import html_table, text_table
from cablescale.catalog.exports import export
from cablescale.catalog.files import absolute, shown
from cablescale.catalog.known import known_from_table
from cablescale.catalog.loading import read_events, read_known, read_run, read_table
from cablescale.catalog.side_tables import SIDE_TABLES
from cablescale.errors import CablescaleError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from cablescale.archive.base import Archive
    from cablescale.catalog.plotting import NewFigure
    from cablescale.pictures.picture import Box

_SHOWN_COLUMNS = ["event_id", "cable", "start_time", "end_time", "peak_m", "kind", "score"]
_SHOWN_IF_FILLED = ["snr_db", "speed_mps", "latitude", "longitude", "zone", "range_m", "vessel_name"]


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """`events` and `coverage` (the stretches not examined) are DataFrames; `run` is the content of run.json.

    `parts` holds each detection over the threshold that is not its own event, with the event or the veto that took it.
    `wavefronts` follows the source of each event in time. `tracks` and `crossings` hold the vessels that came near.
    """

    events: pd.DataFrame
    coverage: pd.DataFrame = field(default_factory=table.empty_coverage)
    run: dict[str, Any] = field(default_factory=dict)
    _archive: Any = None
    _folder: str | None = None
    parts: pd.DataFrame = field(default_factory=table.empty_parts)
    wavefronts: pd.DataFrame = field(default_factory=partial(table.empty, table.WAVEFRONT_COLUMNS))
    tracks: pd.DataFrame = field(default_factory=partial(table.empty, table.TRACK_COLUMNS))
    crossings: pd.DataFrame = field(default_factory=partial(table.empty, table.CROSSING_COLUMNS))

    def __post_init__(self) -> None:
        object.__setattr__(self, "events", table.conform(self.events))
        object.__setattr__(self, "coverage", table.conform(self.coverage, table.COVERAGE_COLUMNS))
        object.__setattr__(self, "parts", table.conform(self.parts, table.PART_COLUMNS))
        for side in SIDE_TABLES:
            object.__setattr__(self, side.name, table.conform(getattr(self, side.name), side.columns))

    def __len__(self) -> int:
        return len(self.events)

    def to_dataframe(self) -> pd.DataFrame:
        """A copy of the events, yours to change."""
        return self.events.copy()

    def select(
        self,
        *,
        time: tuple[Any, Any] | None = None,
        distance: tuple[float | None, float | None] | None = None,
        kind: str | Sequence[str] | None = None,
        min_score: float | None = None,
        cable: str | Sequence[str] | None = None,
        zone: str | Sequence[str] | None = None,
    ) -> "Catalog":
        """The events that meet every condition. An event is in a range if any part of it is; None leaves an end open.

        Times are ISO text or datetimes (UTC unless they say otherwise), or seconds from the start of the scan.
        Distances are metres. Parts follow their events; a vetoed one must itself meet the conditions, and has no kind
        or zone. Wavefronts follow their events. Tracks are cut by time and cable, and crossings by distance too.
        """
        events, coverage, run = self.events, self.coverage, self.run
        tracks = self.tracks
        crossings = self.crossings
        vetoed = self.parts[(self.parts["event_id"] == "") & (kind is None and zone is None)]
        if time is not None:
            ends = [self._instant(end) for end in _pair(time, "time")]
            events = _overlapping(events, "time", *ends)
            vetoed = _overlapping(vetoed, "time", *ends)
            tracks = _within(tracks, "time", *ends)
            crossings = _within(crossings, "time", *ends)
        if distance is not None:
            events = _overlapping(events, "m", *_pair(distance, "distance"))
            vetoed = _overlapping(vetoed, "m", *_pair(distance, "distance"))
            crossings = _within(crossings, "along_m", *_pair(distance, "distance"))
        if kind is not None:
            events = events[events["kind"].isin(_among(kind, "kind", {*table.KINDS, *self.events["kind"]}))]
        if min_score is not None:
            events = events[events["score"] >= min_score]
            vetoed = vetoed[vetoed["score"] >= min_score]
        if zone is not None:
            events = events[events["zone"].isin([zone] if isinstance(zone, str) else zone)]
        if cable is not None:
            names = _among(cable, "cable", self._cables())
            events, coverage = events[events["cable"].isin(names)], coverage[coverage["cable"].isin(names)]
            vetoed = vetoed[vetoed["cable"].isin(names)]
            tracks = tracks[tracks["cable"].isin(names)]
            crossings = crossings[crossings["cable"].isin(names)]
            run = {**run, "cables": [entry for entry in run.get("cables", []) if entry["name"] in names]}
        parts = self.parts[self.parts["event_id"].isin(events["event_id"]) | self.parts.index.isin(vetoed.index)]
        wavefronts = self.wavefronts[self.wavefronts["event_id"].isin(events["event_id"])]
        sides = {"wavefronts": wavefronts, "tracks": tracks, "crossings": crossings}
        return dataclasses.replace(self, events=events, coverage=coverage, run=run, parts=parts, **sides)

    def waveform(self, event: "str | int | pd.Series", *, pad_s: float = 5.0, pad_m: float = 200.0) -> "xr.DataArray":
        """The archive's samples around an event, as (time, distance). `event` is an id, a row number or a row."""
        row = self._event(event)
        archive = self._open_archive(row["cable"])
        pad_ns = round(pad_s * 1e9)
        start, end = row["start_time"].value - pad_ns, row["end_time"].value + pad_ns
        waveform = archive.window(start, end, row["start_m"] - pad_m, row["end_m"] + pad_m)
        return waveform.assign_attrs(event_id=row["event_id"], cable=row["cable"])

    def plot(
        self,
        event: "str | int | pd.Series | None" = None,
        *,
        ax: "Axes | None" = None,
        time: tuple[Any, Any] | None = None,
        distance: tuple[float | None, float | None] | None = None,
        cable: str | None = None,
        band: tuple[float, float] | None = None,
    ) -> "Axes":
        """Draw one event in detail or, without one, the events over the activity map.

        `time`, `distance` and `cable` choose a range, as in `select`. `band` is (low, high) in Hz. Of an event's
        panels, the first shows all of it: that one is returned, and is the only one drawn in a given `ax`.
        """
        from cablescale.catalog.plotting import pyplot_figure

        return self._plot(event, ax, pyplot_figure, time=time, distance=distance, cable=cable, band=band)[0]

    def compare(
        self, reference: "Catalog | pd.DataFrame | str | Path", *, tolerance_s: float = 5.0, tolerance_m: float = 100.0
    ) -> Comparison:
        """Pair these events with those of another catalog, a run folder, or a table or file of known events."""
        if not (0 <= tolerance_s < 1e9 and tolerance_m >= 0):
            raise CablescaleError(f"Tolerances must be zero or more, not {tolerance_s} s and {tolerance_m} m.")
        known = _reference_events(reference)
        ours, theirs = self._cables(), set(known["cable"]) - {""}
        if isinstance(reference, Catalog):
            theirs |= reference._cables()
        if len(ours) == len(theirs) == 1:  # a cable is named after its archive, which a copy or ingest renames
            known["cable"] = next(iter(ours))
        elif ours and theirs and not ours & theirs:
            raise CablescaleError(
                f"No cable is on both sides: {', '.join(sorted(ours))} against {', '.join(sorted(theirs))}. "
                "Give them the same names, or select one cable from each."
            )
        examined = was_examined(known, self._extents(), self.coverage)
        return compare(self.events, known, examined, tolerance_s, tolerance_m)

    def export(self, path: str | Path) -> None:
        """Write the events as .csv, .parquet, .geojson or .xml (QuakeML), by extension."""
        own = ["events.csv", "events.parquet", "parts.parquet", "coverage.csv", *(side.file for side in SIDE_TABLES)]
        if self._folder and absolute(path) in [f"{self._folder}/{name}" for name in own]:
            raise CablescaleError(f"{shown(path)} is part of the run itself. Export to another name.")
        export(self.events, path)

    def __repr__(self) -> str:
        return self._headline() + (f"\n{text_table(self._preview())}" if len(self) else "")

    def _repr_html_(self) -> str:
        return f"<div><p><b>{escape(self._headline())}</b></p>{html_table(self._preview()) if len(self) else ''}</div>"

    def _plot(
        self,
        event: "str | int | pd.Series | None",
        ax: "Axes | None",
        new_figure: "NewFigure",
        *,
        time: tuple[Any, Any] | None,
        distance: tuple[float | None, float | None] | None,
        cable: str | None,
        band: tuple[float, float] | None,
    ) -> tuple["Axes", list[str]]:
        """The axes, and notes on what could not be drawn."""
        from cablescale.catalog.drawing import Drawing, draw_event, draw_range
        from cablescale.catalog.plotting import plot_event, plot_range

        band_hz = None if band is None else _band(band)
        if event is not None:
            if time is not None or distance is not None:
                raise CablescaleError("Give an event or a range of time and distance, not both.")
            row = self.select(cable=cable)._event(event)
            archive = partial(self._open_archive, row["cable"])
            drawing = draw_event(self._folder, self._entry(row["cable"]), archive, row, band_hz)
            wavefronts = self.wavefronts[self.wavefronts["event_id"] == row["event_id"]]
            return plot_event(row, wavefronts, drawing, ax, new_figure), drawing.notes
        chosen = self.select(time=time, distance=distance, cable=cable)
        names = sorted(self._cables() if cable is None else _among(cable, "cable", self._cables()))
        start, end = map(self._instant, (None, None) if time is None else time)
        box = chosen._range(start, end, distance)
        if box and len(names) == 1:
            drawing = draw_range(self._folder, self._entry(names[0]), box, band_hz)
        else:
            drawing = Drawing(notes=["Only the events are drawn. Name a cable to see its activity."] * (len(names) > 1))
        title = f"{len(chosen):,} event{'s' * (len(chosen) != 1)}" + (f" on {', '.join(names)}" if names else "")
        return plot_range(chosen.events, chosen.coverage.dropna(), box, title, drawing, ax, new_figure), drawing.notes

    def _range(
        self, start: pd.Timestamp | None, end: pd.Timestamp | None, distance: tuple[float | None, float | None] | None
    ) -> "Box | None":
        """The part of these ranges that was scanned. None if the catalog does not say what was."""
        from cablescale.pictures.picture import Box

        extents = self._extents()
        if extents.empty:
            return None
        first = extents["start_time"].min()
        last = extents["end_time"].max()
        scanned = Box(first.value, last.value, extents["start_m"].min(), extents["end_m"].max())
        ends: tuple[Any, ...] = (
            start and start.value,
            end and end.value,
            *((None, None) if distance is None else distance),
        )
        wanted = Box._make(own if given is None else given for given, own in zip(ends, scanned, strict=True))
        box = wanted.within(scanned)
        if box.is_empty:
            raise CablescaleError(
                f"Nothing was scanned in that range. The scan runs from {first:%Y-%m-%dT%H:%M:%SZ} to "
                f"{last:%Y-%m-%dT%H:%M:%SZ}, and from {scanned.start_m:g} to {scanned.end_m:g} m."
            )
        return box

    def _entry(self, cable: str) -> dict[str, Any]:
        return {entry["name"]: entry for entry in self.run.get("cables", [])}.get(cable, {})

    def _open_archive(self, cable: str) -> "Archive":
        from cablescale.archive.opening import open_archive
        from cablescale.archive.options import ReadOptions

        entry = self._entry(cable)
        source = entry.get("source") if self._archive is None else self._archive
        if source is None:
            raise CablescaleError(
                f"This catalog does not say where the archive of cable {cable!r} is. "
                "Give it: open_catalog(folder, archive=path_or_xarray_object)."
            )
        return open_archive(source, ReadOptions(**entry.get("read_options", {})))

    def _headline(self) -> str:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self.events["kind"].value_counts().items())
        holes = f"; stretches not examined: {len(self.coverage):,}" if len(self.coverage) else ""
        return f"Catalog of {len(self):,} event{'s' * (len(self) != 1)}{f' ({kinds})' if kinds else ''}{holes}"

    def _preview(self) -> pd.DataFrame:
        filled = [name for name in _SHOWN_IF_FILLED if (self.events[name].notna() & (self.events[name] != "")).any()]
        return self.events[_SHOWN_COLUMNS + filled]

    def _cables(self) -> set[str]:
        return {*self.events["cable"], *(entry["name"] for entry in self.run.get("cables", []))}

    def _extents(self) -> pd.DataFrame:
        """What was scanned of each cable, in the columns of the coverage table."""
        entries = pd.DataFrame([{**entry, "cable": entry["name"]} for entry in self.run.get("cables", [])])
        return table.conform(entries, table.COVERAGE_COLUMNS)[list(table.COVERAGE_COLUMNS)].dropna()

    def _event(self, event: "str | int | pd.Series") -> pd.Series:
        if isinstance(event, pd.Series):
            return event
        if isinstance(event, numbers.Integral) and -len(self) <= int(event) < len(self):
            return self.events.iloc[event]
        found = self.events[self.events["event_id"] == event]
        if found.empty:
            raise CablescaleError(
                f"No event {event!r} among these {len(self)}. Give an event_id or, in Python, a row number."
            )
        return found.iloc[0]

    def _instant(self, value: Any) -> pd.Timestamp | None:
        if isinstance(value, numbers.Real):
            start = self._extents()["start_time"].min()
            if pd.isna(start):
                raise CablescaleError("This catalog does not say when its scan starts. Give ISO times, not seconds.")
            try:
                return pd.Timestamp(start.value + round(float(value) * 1e9), tz="UTC")
            except (ValueError, OverflowError) as error:
                raise CablescaleError(f"{value} seconds from the start of the scan is not a time.") from error
        try:
            return None if value is None else pd.to_datetime(value, utc=True, format="ISO8601")
        except (ValueError, TypeError) as error:
            raise CablescaleError(f"{value!r} is not a time. Write it as in 2024-03-01T12:00:05Z.") from error


def open_catalog(source: str | Path, *, archive: Any = None) -> Catalog:
    """Open a run's output folder, or a .parquet or .csv file of its events, at a path or URL.

    `archive` tells `waveform` and `plot` where the data are, if they have moved or were scanned from memory.
    """
    if str(source).lower().endswith((".parquet", ".csv")) and not Path(source).is_dir():
        return Catalog(read_events(source), _archive=archive)
    folder = str(source).rstrip("/")
    run = read_run(f"{folder}/run.json")  # first, so that a newer format is refused before anything is misread
    events = read_events(f"{folder}/events.parquet")
    coverage = read_table(f"{folder}/coverage.csv", table.COVERAGE_COLUMNS)
    # If the first release wrote this run, any parts in the folder are those of another.
    has_parts = "parts" in run or not run
    parts = read_table(f"{folder}/parts.parquet", table.PART_COLUMNS) if has_parts else table.empty_parts()
    sides = {side.name: side.read(folder, run) for side in SIDE_TABLES}
    return Catalog(events, coverage, run, archive, absolute(folder), parts, **sides)


def _reference_events(reference: "Catalog | pd.DataFrame | str | Path") -> pd.DataFrame:
    if isinstance(reference, Catalog):
        return reference.to_dataframe()
    return known_from_table(reference) if isinstance(reference, pd.DataFrame) else read_known(reference)


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise CablescaleError(f"{name} takes a pair (from, to), either of which may be None, not {value!r}.")
    return value[0], value[1]


def _band(band: Any) -> tuple[float, float]:
    low, high = _pair(band, "band")
    if not (isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and 0 <= float(low) < float(high)):
        raise CablescaleError(f"A band runs from the lower frequency to the higher, in Hz, and {band!r} does not.")
    return float(low), float(high)


def _overlapping(events: pd.DataFrame, suffix: str, low: Any, high: Any) -> pd.DataFrame:
    if low is not None and high is not None and high < low:
        raise CablescaleError(f"The range {low} to {high} runs backward. Swap its ends.")
    if low is not None:
        events = events[events[f"end_{suffix}"] >= low]
    return events if high is None else events[events[f"start_{suffix}"] <= high]


def _within(rows: pd.DataFrame, column: str, low: Any, high: Any) -> pd.DataFrame:
    if low is not None:
        rows = rows[rows[column] >= low]
    return rows if high is None else rows[rows[column] <= high]


def _among(wanted: str | Sequence[str], name: str, known: set[str]) -> list[str]:
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    if unknown := [value for value in wanted if value not in known]:
        raise CablescaleError(f"There is no {name} {unknown[0]!r}. Choose from: {', '.join(sorted(known))}.")
    return wanted
