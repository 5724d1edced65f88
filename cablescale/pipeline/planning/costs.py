"""What the stages of a scan will cost, known before any sample is read."""

import math
from dataclasses import replace
from typing import Any

from cablescale.archive.base import Archive
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.chunks import CHUNK_ROWS
from cablescale.pipeline.planning.grouping import Workload, group_segments, readable_size, refuse_if_too_large, schedule
from cablescale.pipeline.planning.memory_use import calibration_bytes, tile_bytes
from cablescale.pipeline.planning.plan import CablePlan, EpochPlan, plan_cable
from cablescale.pipeline.settings import Cable
from cablescale.pipeline.tasks.sample_windows import channels_held

# In samples decoded. Grouping needs only their order of magnitude.
_SCAN_COST = 1.4
_DECIMATION_COST = 0.7
_CALIBRATION_COST = 15.0
_CHUNK_COPIES = 3  # one stored and two decoded
_MAP_COPIES = 3  # of a tile: as it was sent, unpacked and decoded
# On wide chunks, a large group's sample would set the run's peak memory. A calibration is brief, so it gives up time.
_FEW_HELD = 3  # segments
_WIDE_SAMPLE_SLACK = 0.25


def scan_load(plan: EpochPlan) -> Workload:
    length = plan.longest_span
    sizes = [plan.detector.scanner_bytes(plan.layout, segment) for segment in plan.segments]
    if plan.detector.has_map:  # each scanner gives way to its part of the map, which is copied to be sent
        rows = length // plan.grid.cell_samples + CHUNK_ROWS
        map_bytes = [2 * rows * segment.width * plan.chunks.cell_bytes for segment in plan.segments]
        sizes = [max(scanner, encoded) for scanner, encoded in zip(sizes, map_bytes, strict=True)]
    stored = length * plan.layout.decimation
    decimating = _DECIMATION_COST * stored if plan.layout.decimation > 1 else 0
    return _load(plan, stored, _SCAN_COST * length + decimating, sizes)


def search_bytes(plan: EpochPlan) -> int:
    """Of the largest task of pass 2."""
    if not plan.detector.has_map:
        return 0
    window = max(plan.grid.tiles(), key=tile_bytes)
    chunks = plan.chunks
    cells = len(chunks.places(window.rows, window.channels)) * CHUNK_ROWS * chunks.chunk_channels
    return tile_bytes(window) + _MAP_COPIES * cells * chunks.cell_bytes


def _refuse_if_tiles_are_too_large(plan: EpochPlan, limit_bytes: int) -> None:
    if (needed := search_bytes(plan)) > limit_bytes:
        raise CablescaleError(
            f"Searching one tile of the activity map needs {readable_size(needed)} of memory, and the limit is "
            f"{readable_size(limit_bytes)} a task. Raise --memory if each worker has that much, use fewer --workers, "
            "or scan fewer channels with --distance-range."
        )


def calibration_load(plan: EpochPlan) -> Workload:
    sample = sum(stop - first for first, stop in plan.windows)
    # Segments are fitted one at a time, and those that share a stored chunk are held together.
    fitting = max(calibration_bytes(plan.layout, segment) for segment in plan.segments)
    sizes = [4 * sample * segment.width for segment in plan.segments]
    decoded = min(sample + len(plan.windows) * plan.stored.chunk_samples, len(plan.windows) * plan.stored.samples)
    load = _load(plan, decoded, _CALIBRATION_COST * sample, sizes)
    channels = max(map(len, channels_held(plan.segments, load.channel_edges)))
    most_held = math.ceil(channels / min(segment.width for segment in plan.segments))
    load = replace(load, working_bytes=fitting, most_held=most_held)
    if most_held <= _FEW_HELD:  # then no group needs much more memory than one segment
        return replace(load, comfortable_bytes=math.inf)
    return replace(load, slack=_WIDE_SAMPLE_SLACK)


def _load(plan: EpochPlan, samples_read: int, compute_cost: float, sizes: list[int]) -> Workload:
    epoch = plan.stored
    block = min(epoch.chunk_samples, epoch.samples)
    return Workload(
        segments=plan.segments,
        channel_edges=epoch.channel_edges,
        samples_read=samples_read,
        compute_cost=compute_cost,
        chunk_bytes=_CHUNK_COPIES * epoch.chunk_bytes,
        working_bytes=0,
        segment_bytes=[size + 4 * block * segment.width for size, segment in zip(sizes, plan.segments, strict=True)],
    )


def refuse_what_cannot_fit(plan: CablePlan, limit_bytes: int) -> None:
    for epoch in plan.usable_epochs:
        with epoch.failing_alone():
            refuse_if_too_large(scan_load(epoch), limit_bytes)
            _refuse_if_tiles_are_too_large(epoch, limit_bytes)
            if epoch.windows:
                refuse_if_too_large(calibration_load(epoch), limit_bytes)
    if not plan.usable_epochs:
        raise plan.refusal()


def estimate(cable: Cable, archive: Archive, workers: int, limit_bytes: int) -> dict[str, Any]:
    """The plan side of `inspect`. What a scan would refuse is reported, not raised."""
    facts: dict[str, Any] = {"workers": workers, "memory_limit_bytes": limit_bytes, "refused": None, "epochs": []}
    try:
        plan = plan_cable(cable, archive)
    except CablescaleError as error:
        return facts | {"refused": str(error)}
    return facts | {"epochs": [_estimate_epoch(epoch, workers, limit_bytes) for epoch in plan.epochs]}


def _estimate_epoch(plan: EpochPlan, workers: int, limit_bytes: int) -> dict[str, Any]:
    facts: dict[str, Any] = {"samples": plan.stored.samples * len(plan.layout.distance_m), "refused": plan.error}
    if not plan.segments:
        return facts
    facts |= {"segments": len(plan.segments), "spans": plan.span_count, "decimation": plan.layout.decimation}
    try:
        load = scan_load(plan)
        planned = schedule(load, plan.samples / plan.longest_span, workers, limit_bytes)
        uses = [(planned.bulk, planned.spans), (planned.tail, plan.span_count - planned.spans)]
        sizes = [load.bytes(group) for groups, spans in uses if spans for group in groups]
        _refuse_if_tiles_are_too_large(plan, limit_bytes)
        sizes.append(search_bytes(plan))
        calibration_groups: list[range] = []
        if plan.windows:
            calibration = calibration_load(plan)
            calibration_groups = group_segments(calibration, 1, workers, limit_bytes)
            sizes += [calibration.bytes(group) for group in calibration_groups]
    except CablescaleError as error:
        return facts | {"refused": plan.error or str(error)}
    decoded = sum(load.channels_decoded(group) * spans for groups, spans in uses for group in groups) / plan.span_count
    has_map = plan.detector.has_map
    return facts | {
        "calibration_tasks": len(calibration_groups),
        "scan_tasks": sum(len(groups) * spans for groups, spans in uses),
        "tiles": sum(1 for _ in plan.grid.tiles()) if has_map else 0,
        "activity_bytes": plan.chunks.rows * plan.chunks.channels * plan.chunks.cell_bytes if has_map else 0,
        "task_memory_bytes": int(max(sizes)),
        "read_amplification": round(decoded / len(plan.layout.distance_m), 2),
    }
