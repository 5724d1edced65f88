"""Turn the cables' outcomes into the catalog, its record and its report, and put them in the folder."""

import json
import platform
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import pandas as pd

from cablescale.archive.base import iso_time
from cablescale.catalog.catalog import Catalog
from cablescale.catalog.stored.side_tables import SIDE_TABLES
from cablescale.catalog.table import (
    conform,
    coverage_csv_bytes,
    empty_parts,
    parts_parquet_bytes,
    to_csv_bytes,
    to_parquet_bytes,
)
from cablescale.core.files.redaction import redact
from cablescale.detection.significance import score_threshold
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.folder import FORMAT, WORK, Folder
from cablescale.pipeline.checkpoint.store import directory_name
from cablescale.pipeline.planning.plan import EpochPlan
from cablescale.pipeline.stages.cable import CableOutcome, EpochOutcome
from cablescale.pipeline.stages.map_pictures import levels_directory
from cablescale.report.data import CableReport, MapPictures
from cablescale.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "xarray", "distributed", "dascore")


def catalog_of(outcomes: Sequence[CableOutcome], started: float, workers: int, folder: str | None) -> Catalog:
    events = pd.concat([outcome.events for outcome in outcomes], ignore_index=True)
    events = events.sort_values(["start_time", "cable", "start_m", "event_id"], ignore_index=True)
    scanned = [epoch for outcome in outcomes if not outcome.error for epoch in outcome.epochs]
    parts = pd.concat([empty_parts(), *(epoch.parts for epoch in scanned)], ignore_index=True)
    parts = parts.sort_values(["start_time", "cable", "start_m"], kind="stable", ignore_index=True)
    has_ais = any(outcome.ais is not None for outcome in outcomes)
    sides = {
        side.name: pd.concat([conform(getattr(outcome, side.name), side.columns) for outcome in outcomes])
        for side in SIDE_TABLES
        if has_ais or not side.needs_ais
    }
    record = {
        "format": FORMAT,
        "complete": not any(outcome.error or outcome.problems for outcome in outcomes),
        "events": len(events),
        "parts": len(parts),
        **{name: len(rows) for name, rows in sides.items()},
        "started": iso_time(round(started) * 10**9),
        "seconds": round(time.time() - started, 3),
        "workers": workers,
        "versions": _versions(),
        "cables": [_cable_record(outcome) for outcome in outcomes],
    }
    source = outcomes[0].cable.source
    coverage = pd.concat([outcome.coverage for outcome in outcomes], ignore_index=True)
    return Catalog(events, coverage, record, None if isinstance(source, str | list) else source, folder, parts, **sides)


def refuse_foreign_tables(folder: Folder, has_ais: bool) -> None:
    """Earlier releases did not write these files, so a user may have taken their names."""
    for side in SIDE_TABLES:
        if (has_ais or not side.needs_ais) and folder.passes(side.file, side.is_ours) is False:
            raise CablescaleError(
                f"{folder.name} holds {side.file}, which cablescale did not write. Rename it, or choose another --out."
            )


def publish(
    folder: Folder,
    tree: MapTree,
    catalog: Catalog,
    outcomes: Sequence[CableOutcome],
    pictures: Mapping[str, MapPictures],
) -> None:
    """Replace the outputs, run.json last, and only then drop the results that they no longer rest on."""
    from cablescale.report.page import render_report

    run = catalog.run
    facts = [("Run", run["started"]), ("Took", f"{run['seconds']:,.0f} s on {run['workers']} workers")]
    reports = [_cable_report(outcome, pictures.get(outcome.cable.name)) for outcome in outcomes]
    page = render_report(catalog.events, catalog.coverage, reports, facts)
    contents = {
        "events.parquet": to_parquet_bytes(catalog.events),
        "events.csv": to_csv_bytes(catalog.events),
        "parts.parquet": parts_parquet_bytes(catalog.parts),
        "coverage.csv": coverage_csv_bytes(catalog.coverage),
        **{side.file: side.to_bytes(getattr(catalog, side.name)) for side in SIDE_TABLES if side.name in run},
        "report.html": page.encode(errors="replace"),
        "run.json": json.dumps(run, indent=2).encode() + b"\n",
    }
    refuse_foreign_tables(folder, has_ais="tracks" in run)  # one may have been put there during the run
    folder.write(contents, durable=True)
    folder.remove(
        [side.file for side in SIDE_TABLES if side.name not in run and folder.passes(side.file, side.is_ours)]
    )
    mapped = [outcome for outcome in outcomes if _may_have_a_map(outcome)]
    kept = [outcome for outcome in mapped if outcome.cable.settings.activity]
    whole = [outcome for outcome in kept if not (outcome.error or outcome.problems)]
    tree.publish([outcome.cable.name for outcome in kept], [outcome.cable.name for outcome in whole])
    checkpoint_folders = [directory_name(outcome.cable.name) for outcome in outcomes]
    level_folders = [levels_directory(outcome.cable.name) for outcome in mapped if not outcome.cable.settings.activity]
    folder.keep_only(WORK, {"format", "lock", *checkpoint_folders, *level_folders})
    for outcome in outcomes:
        if outcome.checkpoints and not outcome.problems:  # data that is out of reach today may be back tomorrow
            outcome.checkpoints.drop_unused()


def _may_have_a_map(outcome: CableOutcome) -> bool:
    """A cable that failed may have one from an earlier run."""
    return not outcome.epochs or any(epoch.scan.plan.detector.has_map for epoch in outcome.epochs)


def _versions() -> dict[str, str]:
    versions = {"cablescale": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    return versions


def _cable_record(outcome: CableOutcome) -> dict[str, Any]:
    cable = outcome.cable
    plan = outcome.plan
    read_options = cable.settings.read_options().model_dump(mode="json")
    settings = cable.settings.model_dump(mode="json", exclude=set(read_options), exclude_none=True)
    record = {
        "name": cable.name,
        "source": cable.recorded_source,
        "read_options": {key: value for key, value in read_options.items() if value is not None},
        "settings": {key: redact(value) if isinstance(value, str) else value for key, value in settings.items()},
        "error": outcome.error,
        "problems": outcome.problems,
        "events": len(outcome.events),
        "seconds": outcome.seconds,
        "ais": outcome.ais and _plain(outcome.ais),
    }
    if plan is None:
        return record
    scanned = {epoch.scan.plan: epoch for epoch in outcome.epochs}
    epochs = [_epoch_record(epoch, scanned.get(epoch)) for epoch in plan.epochs]
    notes = [*plan.notes, *outcome.warnings]
    return record | _extent(plan.extent_ns, plan.extent_m) | {"notes": notes, "epochs": epochs}


def _extent(extent_ns: tuple[int, int], extent_m: tuple[float, float]) -> dict[str, Any]:
    times = {"start_time": iso_time(extent_ns[0]), "end_time": iso_time(extent_ns[1])}
    return times | {"start_m": extent_m[0], "end_m": extent_m[1]}


def _epoch_record(plan: EpochPlan, outcome: EpochOutcome | None) -> dict[str, Any]:
    record = _extent(plan.extent_ns, plan.extent_m) | {
        "rate_hz": float(plan.stored.rate_hz),
        "decimation": plan.layout.decimation,
        "channels": len(plan.layout.distance_m),
        "samples": int(plan.stored.samples),
        "gauge_m": float(plan.layout.gauge_m),
        "quantity": plan.epoch.quantity,
        "error": plan.error,
    }
    if outcome is None or plan.calibration is None:
        return record
    scan = outcome.scan
    segments = json.loads(plan.calibration.diagnostics().to_json(orient="records", double_precision=4))
    return record | {
        "input_id": scan.spans.input_id,
        "tasks_run": scan.tasks_run,
        "tasks_reused": scan.tasks_reused,
        "tiles_run": scan.search.tiles_run if scan.search else 0,
        "tiles_reused": scan.search.tiles_reused if scan.search else 0,
        "activity": scan.map.group if scan.map and scan.map.is_kept else None,
        "budget": _plain(outcome.budget),
        "calibration": {"id": scan.calibration_id, "origin": plan.calibration_origin, "segments": segments},
    }


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """As strict JSON holds them: no NumPy types, and null for NaN."""
    return json.loads(json.dumps(values, default=lambda value: value.tolist()), parse_constant=lambda _: None)


def _cable_report(outcome: CableOutcome, pictures: MapPictures | None) -> CableReport:
    cable = outcome.cable
    plan = outcome.plan
    if plan is None:
        source = cable.recorded_source or ""
        return CableReport(
            cable.name, source if isinstance(source, str) else f"{len(source)} files", error=outcome.error
        )
    layouts = [epoch.layout for epoch in plan.epochs]
    settings = cable.settings
    scans = [epoch.scan for epoch in outcome.epochs]
    first = scans[0].plan
    facts = {
        "Channels": [f"{len(layout.distance_m):,} at {layout.spacing_m:.4g} m" for layout in layouts],
        "Sampling rate": [f"{layout.stored_rate_hz:g} Hz" for layout in layouts],
        "Gauge length": [f"{layout.gauge_m:.4g} m" for layout in layouts],
        "Quantity": [epoch.epoch.quantity.replace("_", " ") for epoch in plan.epochs],
        "False alarms": [first.detector.describe_false_alarms(settings.false_alarms)],
    }
    return CableReport(
        name=cable.name,
        source=plan.archive.description,
        overview=outcome.overview,
        threshold=first.detector.threshold(first.layout, first.segments[0], score_threshold(settings.false_alarms)),
        facts=[(label, ", ".join(dict.fromkeys(values))) for label, values in facts.items()],
        notes=[*outcome.problems, *plan.notes],
        warnings=outcome.warnings,
        diagnostics=[scan.plan.calibration.diagnostics() for scan in scans if scan.plan.calibration],
        route=plan.route,
        zones=settings.zones,
        close_ups=outcome.close_ups,
        pictures=pictures,
        wavefronts=outcome.wavefronts,
        tracks=outcome.tracks,
        crossings=None if outcome.ais is None else outcome.crossings,
    )
