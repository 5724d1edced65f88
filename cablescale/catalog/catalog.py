"""A run's events, for use from Python. The examples use the cable that docs/python.md simulates."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cablescale.catalog import table
from cablescale.catalog.arguments import (
    TimeRange,
    as_band,
    as_known_names,
    as_names,
    as_pair,
    as_time_range,
    find_event,
)
from cablescale.catalog.compare import Comparison, compare, was_examined, with_our_cable_names
from cablescale.catalog.display import catalog_html, catalog_text
from cablescale.catalog.selection import Selection
from cablescale.catalog.stored.exports import export
from cablescale.catalog.stored.files import absolute, shown
from cablescale.catalog.stored.known import known_from_table
from cablescale.catalog.stored.loading import read_events, read_known, read_run, read_table
from cablescale.catalog.stored.run_record import cable_entries, open_scanned_archive, scanned_extents
from cablescale.catalog.stored.side_tables import SIDE_TABLES
from cablescale.core.plurals import counted
from cablescale.errors import CablescaleError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from cablescale.catalog.plots.plotting import NewFigure


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """The events of a run, with what was not examined and what else was detected.

    `scan`, `run` and `open_catalog` return one. `len` counts its events, and a notebook shows it as a table. In all
    tables, times are UTC and `_m` is metres; docs/catalog.md lists the columns. A table that the run did not make
    is empty.

    Attributes
    ----------
    events : pandas.DataFrame
        A row for each event. To change it, take a copy with `to_dataframe`.
    coverage : pandas.DataFrame
        The stretches of time and distance that were not examined, each with its reason.
    run : dict
        The content of run.json: the settings, notes and problems of each cable.
    parts : pandas.DataFrame
        Each detection over the threshold that is not its own event, with the event or the veto that took it.
    wavefronts : pandas.DataFrame
        Where the source of each `passing` event lay, window by window.
    tracks : pandas.DataFrame
        The AIS positions of the vessels near the cable.
    crossings : pandas.DataFrame
        Each time that a vessel crossed the route, with its event if it gave one.

    Examples
    --------
    >>> catalog = cablescale.open_catalog("results")
    >>> len(catalog)
    2
    >>> list(catalog.events["kind"])
    ['vibration', 'moving']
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

    def __repr__(self) -> str:
        return catalog_text(self.events, self.coverage)

    def _repr_html_(self) -> str:
        return catalog_html(self.events, self.coverage)

    def to_dataframe(self) -> pd.DataFrame:
        """A copy of the events, yours to change.

        Returns
        -------
        pandas.DataFrame
            A row for each event. Times are aware of their zone, UTC.

        Examples
        --------
        >>> events = cablescale.open_catalog("results").to_dataframe()
        >>> events["duration"] = events["end_time"] - events["start_time"]
        >>> events.loc[events["duration"].idxmax(), "kind"]
        'moving'
        """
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
        """The events that meet every condition. An event is in a range if any part of it is.

        Parameters
        ----------
        time : (from, to), optional
            ISO text or datetimes, in UTC unless they say otherwise, or seconds from the start of the scan. None leaves
            an end open.
        distance : (from, to), optional
            Metres along the fibre. None leaves an end open.
        kind : str or list of str, optional
            Of "sustained", "vibration", "moving", "passing", "cable-wide" and "instrument".
        min_score : float, optional
            The least `score` to keep.
        cable, zone : str or list of str, optional
            Names of cables, and of zones.

        Returns
        -------
        Catalog
            Parts and wavefronts follow their events. A vetoed part must itself meet the conditions, and has no kind or
            zone. The coverage is cut by cable, tracks by cable and time, and crossings by distance too.

        Raises
        ------
        CablescaleError
            If a range is not a pair or runs backward, a time cannot be read, or a kind or cable is unknown.

        Examples
        --------
        >>> catalog = cablescale.open_catalog("results")
        >>> list(catalog.select(time=(None, 45), distance=(700, 900)).events["kind"])
        ['vibration']
        >>> len(catalog.select(kind=["moving", "passing"]))
        1
        """
        known_kinds = {*table.KINDS, *self.events["kind"]}
        selection = Selection(
            time=None if time is None else self._time_range(time),
            distance=None if distance is None else as_pair(distance, "distance"),
            kinds=None if kind is None else as_known_names(kind, "kind", known_kinds),
            min_score=min_score,
            cables=None if cable is None else as_known_names(cable, "cable", self._cables()),
            zones=None if zone is None else as_names(zone),
        )
        events = selection.of_events(self.events)
        return dataclasses.replace(
            self,
            events=events,
            coverage=selection.on_cables(self.coverage),
            run=selection.of_run(self.run),
            parts=selection.of_parts(self.parts, events["event_id"]),
            wavefronts=self.wavefronts[self.wavefronts["event_id"].isin(events["event_id"])],
            tracks=selection.of_tracks(self.tracks),
            crossings=selection.of_crossings(self.crossings),
        )

    def waveform(self, event: "str | int | pd.Series", *, pad_s: float = 5.0, pad_m: float = 200.0) -> "xr.DataArray":
        """Read the samples around an event from the archive that was scanned.

        Parameters
        ----------
        event : str, int or pandas.Series
            An `event_id`, a row number or a row of `events`.
        pad_s : float, default 5
            Seconds to add before and after the event.
        pad_m : float, default 200
            Metres to add on each side of it.

        Returns
        -------
        xarray.DataArray
            (time, distance), in the archive's own units, with NaN in gaps.

        Raises
        ------
        CablescaleError
            If there is no such event, or the archive cannot be read. If it has moved, give `open_catalog` its place.

        Examples
        --------
        >>> waveform = cablescale.open_catalog("results").waveform(0, pad_s=10)
        >>> waveform.dims
        ('time', 'distance')
        >>> trace = waveform.sel(distance=800, method="nearest")
        """
        from cablescale.archive.window import read_window

        row = find_event(self.events, event)
        archive = open_scanned_archive(self.run, row["cable"], self._archive)
        pad_ns = round(pad_s * 1e9)
        start_ns = row["start_time"].value - pad_ns
        end_ns = row["end_time"].value + pad_ns
        waveform = read_window(archive, start_ns, end_ns, row["start_m"] - pad_m, row["end_m"] + pad_m)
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

        Parameters
        ----------
        event : str, int or pandas.Series, optional
            An `event_id`, a row number or a row of `events`. It gets a figure of several panels.
        ax : matplotlib.axes.Axes, optional
            Where to draw, in place of a new figure. Of an event, only the first panel is then drawn.
        time, distance : (from, to), optional
            The range to draw, as in `select`. Not with `event`.
        cable : str, optional
            The cable to draw. The activity map is drawn only for a single one.
        band : (low, high), optional
            The frequencies to show, in Hz.

        Returns
        -------
        matplotlib.axes.Axes
            Of an event's panels, the first, which shows all of it.

        Raises
        ------
        CablescaleError
            If an argument cannot be used, nothing was scanned in the range, or neither the archive nor the activity
            map holds the event.

        Examples
        --------
        >>> catalog = cablescale.open_catalog("results")
        >>> catalog.plot(time=(0, 60), band=(5, 20)).get_ylabel()
        'distance (km)'
        >>> catalog.plot(0).figure.savefig("event.png")
        """
        from cablescale.catalog.plots.plotting import pyplot_figure

        ax, _ = self._plot(event, ax, pyplot_figure, time=time, distance=distance, cable=cable, band=band)
        return ax

    def compare(
        self, reference: "Catalog | pd.DataFrame | str | Path", *, tolerance_s: float = 5.0, tolerance_m: float = 100.0
    ) -> Comparison:
        """Pair these events with reference events, one to one: as many pairs as possible, and then the closest.

        Two events can pair if they are on the same cable and overlap in time and distance, give or take the
        tolerances. When each side has a single cable, its name is ignored.

        Parameters
        ----------
        reference : Catalog, pandas.DataFrame, str or Path
            Another catalog, a run's folder, or known events as a table or a CSV or Parquet file. Those need a column
            of times, and may have a place and a cable; docs/python.md lists the names.
        tolerance_s : float, default 5
            Seconds by which two events may miss each other.
        tolerance_m : float, default 100
            Metres by which they may.

        Returns
        -------
        Comparison
            With the DataFrames `matched`, `missed` and `new`.

        Raises
        ------
        CablescaleError
            If the reference cannot be read, a tolerance is negative, or no cable is on both sides.

        Examples
        --------
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": ["2025-01-01T00:00:32Z", "2025-01-02T09:00Z"], "distance_m": [800, 300]})
        >>> cablescale.open_catalog("results").compare(log)
        1 matched, 1 missed (1 not examined), 1 new
        """
        if not (0 <= tolerance_s < 1e9 and tolerance_m >= 0):
            raise CablescaleError(f"Tolerances must be zero or more, not {tolerance_s} s and {tolerance_m} m.")
        known = _reference_events(reference)
        their_cables = set(known["cable"]) - {""}
        if isinstance(reference, Catalog):
            their_cables |= reference._cables()
        known = with_our_cable_names(known, self._cables(), their_cables)
        examined = was_examined(known, scanned_extents(self.run), self.coverage)
        return compare(self.events, known, examined, tolerance_s, tolerance_m)

    def export(self, path: str | Path) -> None:
        """Write the events to a file, which appears whole or not at all.

        Parameters
        ----------
        path : str or Path
            A path or URL. Its extension chooses the format: .csv, .parquet, .geojson or .xml (QuakeML).

        Raises
        ------
        CablescaleError
            If the extension is another, the file is one of the run's own tables, or it cannot be written.

        Examples
        --------
        >>> cablescale.open_catalog("results").select(kind="moving").export("moving.csv")
        >>> len(cablescale.open_catalog("moving.csv"))
        1
        """
        own = ["events.csv", "events.parquet", "parts.parquet", "coverage.csv", *(side.file for side in SIDE_TABLES)]
        if self._folder and absolute(path) in [f"{self._folder}/{name}" for name in own]:
            raise CablescaleError(f"{shown(path)} is part of the run itself. Export to another name.")
        export(self.events, path)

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
        from cablescale.catalog.plots.drawing import Drawing, draw_event, draw_range, scanned_box
        from cablescale.catalog.plots.plotting import plot_event, plot_range

        band_hz = None if band is None else as_band(band)
        if event is not None and (time is not None or distance is not None):
            raise CablescaleError("Give an event or a range of time and distance, not both.")
        chosen = self.select(time=time, distance=distance, cable=cable)
        entries = cable_entries(self.run)
        if event is not None:
            row = find_event(chosen.events, event)
            open_archive = partial(open_scanned_archive, self.run, row["cable"], self._archive)
            drawing = draw_event(self._folder, entries.get(row["cable"], {}), open_archive, row, band_hz)
            wavefronts = self.wavefronts[self.wavefronts["event_id"] == row["event_id"]]
            return plot_event(row, wavefronts, drawing, ax, new_figure), drawing.notes

        names = sorted(self._cables() if cable is None else as_names(cable))
        box = scanned_box(scanned_extents(chosen.run), None if time is None else self._time_range(time), distance)
        drawing = Drawing()
        if len(names) > 1:
            drawing.notes.append("Only the events are drawn. Name a cable to see its activity.")
        elif box:
            drawing = draw_range(self._folder, entries.get(names[0], {}), box, band_hz)
        title = counted(len(chosen), "event")
        if names:
            title += f" on {', '.join(names)}"
        return plot_range(chosen.events, chosen.coverage.dropna(), box, title, drawing, ax, new_figure), drawing.notes

    def _cables(self) -> set[str]:
        return {*self.events["cable"], *cable_entries(self.run)}

    def _time_range(self, time: Any) -> TimeRange:
        return as_time_range(time, scanned_extents(self.run)["start_time"].min())


def open_catalog(source: str | Path, *, archive: Any = None) -> Catalog:
    """Open the catalog that a run stored.

    Parameters
    ----------
    source : str or Path
        The path or URL of a run's output folder, or of a .parquet or .csv file of its events. A file gives the events
        alone.
    archive : str, Path or xarray object, optional
        Where `Catalog.waveform` and `Catalog.plot` find the data, if they have moved or were scanned from memory.

    Returns
    -------
    Catalog

    Raises
    ------
    CablescaleError
        If there is no finished run there, or its files are damaged or in a newer format.

    Examples
    --------
    >>> catalog = cablescale.open_catalog("results")
    >>> events_alone = cablescale.open_catalog("results/events.parquet", archive="cable.zarr")
    >>> events_alone.events.equals(catalog.events)
    True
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
    if isinstance(reference, pd.DataFrame):
        return known_from_table(reference)
    return read_known(reference)
