"""Pass 3 of one epoch: hand out the wavefront fits that have no result yet, and put the passages into its events."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pandas as pd

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.catalog.passages import PlacedPassage, Tables, with_passages
from cablescale.catalog.table import nanoseconds
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.plan import EpochPlan
from cablescale.pipeline.stages.scanning import EpochScan
from cablescale.pipeline.tasks.wavefronts import FitJob, fit_event, passage_from_bytes
from cablescale.sources.routes.route import Route
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Passage
from cablescale.sources.wavefronts.targets import FitTarget, fit_targets, within_allowance

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner

_MOST_KEPT_BYTES = 64 * 10**6  # of samples, in one fit. The windows of a longer event seldom share a chunk


class EpochFits:
    def __init__(self, scan: EpochScan, route: Route | None, checkpoints: Checkpoints) -> None:
        self.fits_run = 0
        self.fits_reused = 0
        self.fits_skipped = 0  # for want of allowance
        self._scan = scan
        self._route = route
        self._checkpoints = checkpoints
        self._waiting: dict[str, tuple[pd.Timestamp, Aperture, float]] = {}
        self._described: dict[str, PlacedPassage] = {}

    @property
    def has_passages(self) -> bool:
        return bool(self._described)

    def run(
        self, events: pd.DataFrame, parts: pd.DataFrame, runner: "Runner", advance: Callable[[float], None]
    ) -> Tables:
        plan = self._scan.plan
        targets = fit_targets(events, parts, plan.layout, plan.options.band_hz)
        fitted = events[events["event_id"].isin(targets)]
        wanted = [targets[event_id] for event_id in fitted["event_id"]]
        fitted = fitted.loc[
            within_allowance(wanted, nanoseconds(fitted["peak_time"]).tolist(), fitted["peak_m"].tolist())
        ]
        self.fits_skipped = len(targets) - len(fitted)
        for job, result in runner.map(fit_event, self._jobs(fitted, targets)):
            if result.readable:  # otherwise the next run tries that data again
                self._checkpoints.put(_name(job.key), result.stored)
            self._take(job.event_id, passage_from_bytes(result.stored))
            self.fits_run += 1
            advance((self.fits_run + self.fits_reused) / len(fitted))
        return with_passages(events, parts, self._described)

    def _jobs(self, events: pd.DataFrame, targets: dict[str, FitTarget]) -> Iterator[FitJob]:
        """Those with a stored result are taken on the way. The costliest go first, to fill the workers evenly."""
        layout = self._scan.plan.layout
        for event in sorted(events.itertuples(), key=lambda event: -targets[event.event_id].cost):
            target = targets[event.event_id]
            aperture, scale = Aperture.along(self._route, layout.distance_m[target.channels], layout.gauge_m)
            self._waiting[event.event_id] = event.start_time, aperture, scale
            start_s, end_s = target.detected.read_s
            start_ns = event.start_time.value + round(1e9 * start_s)
            end_ns = event.start_time.value + round(1e9 * end_s)
            data = self._scan.spans.keys_between(start_ns, end_ns)
            key = digest(data, event.start_time.value, target, aperture.points)
            if not self._reuse(event.event_id, key):
                yield self._job(event, key, target, aperture, start_ns, end_ns)

    def _reuse(self, event_id: str, key: str) -> bool:
        with suppress(ValueError):
            self._take(event_id, passage_from_bytes(self._checkpoints.get(_name(key)) or b""))
            self.fits_reused += 1
            return True
        return False

    def _job(self, event: Any, key: str, target: FitTarget, aperture: Aperture, start_ns: int, end_ns: int) -> FitJob:
        epoch = self._scan.plan.epoch
        held = [samples for stint in epoch.stints if (samples := epoch.samples_between(stint, start_ns, end_ns))]
        stints = [((epoch.time_ns(samples.start) - event.start_time.value) / 1e9, samples) for samples in held]
        reader = epoch.reader(held[0].start, held[-1].stop, target.channels.start, target.channels.stop)
        kept = chunks_to_keep(self._scan.plan, range(held[0].start, held[-1].stop), target)
        return FitJob(event.event_id, key, target, aperture, reader, stints, kept)

    def _take(self, event_id: str, passage: Passage | None) -> None:
        origin, aperture, scale = self._waiting.pop(event_id)
        if passage:
            self._described[event_id] = PlacedPassage(passage, origin, aperture, scale)


def chunks_to_keep(plan: EpochPlan, samples: range, target: FitTarget) -> list[range]:
    """The samples, cut where stored chunks begin. Empty if they are too many, or a window fills its chunks anyway."""
    epoch = plan.epoch
    is_short = 2 * epoch.chunk_samples < target.detected.window_s * epoch.rate_hz
    if plan.layout.decimation > 1 or is_short or 4 * len(samples) * len(target.channels) > _MOST_KEPT_BYTES:
        return []
    chunks = []
    for extent in epoch.extents_in(samples.start, samples.stop):
        shift = extent.first - extent.offset
        for stored in split_at_multiples(extent.stored(samples), epoch.chunk_samples):
            chunks.append(range(stored.start + shift, stored.stop + shift))
    return chunks


def fit_notes(epochs: Sequence[EpochFits]) -> list[str]:
    notes = []
    if any(epoch.has_passages for epoch in epochs):
        notes.append(
            "A passage's range is slant, and has no side: a straight cable cannot tell left from right. "
            "Passages are validated in simulation only."
        )
    if skipped := sum(epoch.fits_skipped for epoch in epochs):
        notes.append(
            f"Where the cable is busy, {skipped:,} of the smaller events got no wavefront fit, and so cannot be "
            "`passing`. To fit them, scan their time alone with --time-range."
        )
    return notes


def _name(key: str) -> str:
    return f"{key}.fit"
