"""What the commands print."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from cablescale.core.files.redaction import redact
from cablescale.core.plurals import counted

if TYPE_CHECKING:
    import pandas as pd

    from cablescale.archive.ingest.copying import IngestResult
    from cablescale.calibration.records import Calibration
    from cablescale.catalog.catalog import Catalog
    from cablescale.simulation.scenario import Scenario

_MAX_ROWS = 20
_EVENT_HEADS = ("kind", "from s", "to s", "from m", "to m", "peak m", "speed m/s", "force N", "range m", "wave m/s")


def print_table(heads: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text. Columns that are empty throughout are left out; none is ever cut short."""
    lines = [heads, *rows]
    widths = [max(map(len, column)) if any(column[1:]) else 0 for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
            if width
        )
        print("  ".join(cells).rstrip())


def print_catalog(catalog: "Catalog") -> None:
    events = catalog.events
    cables = catalog.run["cables"]
    strongest = f"; the {_MAX_ROWS} strongest" if len(events) > _MAX_ROWS else ""
    print(f"\n{counted(len(events), 'event')}{strongest}{':' if len(events) else '.'}")
    rows = [
        (
            event.cable if len(cables) > 1 else "",
            f"{event.start_time:%Y-%m-%d %H:%M:%S.%f}"[:-5],
            event.kind,
            event.zone,
            _vessel(event),
            f"{(event.end_time - event.start_time).total_seconds():,.1f}",
            *(_number(metres, ",.0f") for metres in (event.start_m, event.end_m)),
            _number(_speed(event), ",.1f"),
            _number(event.range_m, ",.0f"),
            _number(event.wave_speed_mps, ",.0f"),
            _number(event.snr_db, ".1f"),
            _number(event.score, ".1f"),
        )
        for event in events.nlargest(_MAX_ROWS, "score").sort_index().itertuples()
    ]
    if rows:
        texts = ("cable", "start (UTC)", "kind", "zone", "vessel")
        numbers = ("for s", "from m", "to m", "speed m/s", "range m", "wave m/s", "SNR dB", "score")
        print_table(texts + numbers, rows, len(texts))
    print()
    for cable in cables:
        _print_notes(cable.get("notes", ()), f" on {cable['name']}" if len(cables) > 1 else "")
    if len(catalog.coverage):
        print(f"Stretches not examined: {len(catalog.coverage):,}. coverage.csv says where and why.")
    epochs = [epoch for cable in cables for epoch in cable.get("epochs", ())]
    for noun in ("task", "tile"):
        if reused := sum(epoch.get(f"{noun}s_reused", 0) for epoch in epochs):
            run = sum(epoch.get(f"{noun}s_run", 0) for epoch in epochs)
            print(f"Reused {counted(reused, f'finished {noun}')} and ran {run:,}.")


def print_outputs(out: str) -> None:
    folder = redact(out).rstrip("/")
    print(f"Catalog: {folder}/events.csv\nReport:  {folder}/report.html")


def print_beside_truth(catalog: "Catalog", truth: "pd.DataFrame", scenario: "Scenario") -> None:
    comparison = catalog.compare(truth)
    found = catalog.events.set_index("event_id")
    rows = []
    for event in truth.itertuples():
        rows.append((event.source, "", *_event_cells(event, scenario)))
        matches = comparison.matched[comparison.matched["reference_event_id"] == event.event_id]
        for match in found.loc[matches["event_id"]].itertuples():
            rows.append(("  found", _vessel(match), *_event_cells(match, scenario)))
        if matches.empty:
            rows.append(("  MISSED", *[""] * (len(_EVENT_HEADS) + 1)))
    rows += [("EXTRA", _vessel(new), *_event_cells(new, scenario)) for new in comparison.new.itertuples()]
    print(f"\n{_described(scenario)}\n")
    print_table(("", "vessel", *_EVENT_HEADS), rows, 3)
    hits = len(truth) - len(comparison.missed)
    print(f"\nFound {hits} of {counted(len(truth), 'simulated event')}, and {counted(len(comparison.new), 'other')}.")


def print_simulated(truth: "pd.DataFrame", scenario: "Scenario", out: str) -> None:
    print(f"\n{_described(scenario)} {counted(len(truth), 'event')}{':' if len(truth) else '.'}")
    if len(truth):
        print_table(_EVENT_HEADS, [_event_cells(event, scenario) for event in truth.head(_MAX_ROWS).itertuples()])
    print(f"\nWrote {redact(out)}, with the truth table in its attributes.")


def print_calibrations(calibrations: Sequence["Calibration"], notes: Sequence[str], out: str) -> None:
    heads = ("from m", "to m", "wave m/s", "explained", "whiteness", "tail factor", "bad channels", "note")
    for calibration in calibrations:
        rows = [
            (
                *(_number(metres, ",.0f") for metres in (row.start_m, row.end_m)),
                _number(row.wave_speed_mps, ",.0f") if row.model_used else "-",
                *(_number(value, ".2f") for value in (row.explained, row.whiteness, row.tail_factor)),
                str(row.bad_channels),
                row.note or "",
            )
            for row in calibration.diagnostics().itertuples()
        ]
        print()
        print_table(heads, rows, 0)
    print()
    _print_notes(notes)
    print(f"Wrote {redact(out)}. Give it to `cablescale scan` with --calibration.")


def print_ingested(result: "IngestResult", out: str) -> None:
    _print_notes(result.notes)
    print(
        f"Added {counted(result.samples_added, 'sample')} a channel from {counted(result.files, 'file')}. "
        f"{redact(out)} now holds {result.samples:,}."
    )


def _print_notes(notes: Iterable[str], where: str = "") -> None:
    for note in notes:
        print(f"Note{where}: {note}")


def _described(scenario: "Scenario") -> str:
    return (
        f"A simulated cable of {scenario.length_m / 1000:g} km: {len(scenario.distance_m):,} channels "
        f"at {scenario.rate_hz:g} Hz for {scenario.duration_s:g} s."
    )


def _event_cells(event: Any, scenario: "Scenario") -> tuple[str, ...]:
    return (
        event.kind,
        *(f"{(time.value - scenario.start_ns) / 1e9:.1f}" for time in (event.start_time, event.end_time)),
        *(_number(metres, ",.0f") for metres in (event.start_m, event.end_m, event.peak_m)),
        _number(_speed(event), ",.1f"),
        _number(event.force_n, ".3g"),
        *(
            _number(value if event.kind == "passing" else None, ",.0f")
            for value in (event.range_m, event.wave_speed_mps)
        ),
    )


def _speed(event: Any) -> float:
    """Over the ground for what passes, and along the fibre for what follows it."""
    return event.ground_speed_mps if event.kind == "passing" else event.speed_mps


def _vessel(event: Any) -> str:
    import pandas as pd

    if pd.isna(event.vessel_mmsi):
        return "none in AIS" if event.unidentified else ""
    name = "".join(character if character.isprintable() else "?" for character in event.vessel_name)
    return name or f"MMSI {event.vessel_mmsi}"


def _number(value: float | None, style: str) -> str:
    return "" if value is None or math.isnan(value) else format(value, style)
