"""Open a cable and plan its scan. Segments and spans never depend on chunks or workers."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cablescale.archive.base import Archive, Epoch, iso_time
from cablescale.archive.blanks import without_blanks
from cablescale.archive.opening import open_archive
from cablescale.archive.options import moment_ns
from cablescale.archive.reading.memo import Memo
from cablescale.archive.reading.packing import meant_dtype
from cablescale.calibration.records import Calibration
from cablescale.calibration.sample import calibration_windows
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.bands import assign_bands, tests_means
from cablescale.core.decimation import margin_samples
from cablescale.core.files.redaction import redact
from cablescale.core.layout import Layout, Segment, plan_segments
from cablescale.core.options import DetectorOptions
from cablescale.core.rails import Rails, rails_of
from cablescale.core.timegrid import span_samples
from cablescale.detection.grid import MapGrid
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.chunks import ChunkGrid
from cablescale.pipeline.checkpoint.calibration_files import choose_calibration, read_calibrations
from cablescale.pipeline.detectors.choice import detector_for
from cablescale.pipeline.detectors.interface import Detector
from cablescale.pipeline.planning.decimated import DecimatedEpoch
from cablescale.pipeline.settings import Cable
from cablescale.pipeline.stopping import RunStopped
from cablescale.pipeline.tasks.jobs import Span
from cablescale.sources.routes.route import Route, read_route

_SMALL_EPOCH_VALUES = 5_000_000  # so few can be read at once, to see whether they are all zero


@dataclass(eq=False)
class EpochPlan:
    """How one epoch is cut into segments and spans, and what it is calibrated on."""

    epoch: Epoch  # as it is scanned: decimated, if `layout` says so
    layout: Layout
    options: DetectorOptions
    number: int  # among the cable's epochs
    segments: list[Segment] = field(default_factory=list)
    windows: list[tuple[int, int]] = field(default_factory=list)  # the stored samples to calibrate on
    quiet_ns: tuple[int, int] | None = None
    calibration: Calibration | None = None
    calibration_origin: Literal["file", "kept", "fitted", "fitted on a partly unreadable sample"] = "file"
    error: str | None = None  # why it cannot be scanned

    @contextmanager
    def failing_alone(self) -> Iterator[None]:
        try:
            yield
        except RunStopped:
            raise
        except CablescaleError as error:
            self.error = str(error)

    @property
    def detector(self) -> Detector:
        return detector_for(self.options)

    @property
    def stored(self) -> Epoch:
        """At the archive's own rate."""
        return self.epoch.stored if isinstance(self.epoch, DecimatedEpoch) else self.epoch

    def decimate(self, factor: int) -> None:
        """Before anything is planned in samples."""
        if factor == 1:
            return
        decimated = DecimatedEpoch.of(self.epoch, factor, self.layout.rails)
        if not decimated.stints:
            raise CablescaleError(
                f"The record is too short to decimate: no stretch without a gap is longer than the anti-alias filter, "
                f"{2 * margin_samples(factor) / self.epoch.rate_hz:.3g} s. Give a longer record."
            )
        self.epoch = decimated
        self.layout = self.layout.decimated(factor)

    def use(self, calibration: Calibration) -> None:
        self.calibration = calibration
        if isinstance(self.epoch, DecimatedEpoch):
            self.epoch = replace(self.epoch, screening=calibration.screening)

    @cached_property
    def stints_ns(self) -> list[tuple[int, int]]:
        return [(stint.start_ns, self.epoch.end_ns(stint)) for stint in self.epoch.stints]

    @cached_property
    def extent_ns(self) -> tuple[int, int]:
        stored = self.stored
        return min(stint.start_ns for stint in stored.stints), max(stored.end_ns(stint) for stint in stored.stints)

    @property
    def extent_m(self) -> tuple[float, float]:
        return float(self.layout.distance_m[0]), float(self.layout.distance_m[-1])

    @property
    def samples(self) -> int:
        """Per channel, as it is scanned."""
        return self.epoch.samples

    @cached_property
    def longest_span(self) -> int:
        return min(span_samples(self.layout), max(stint.count for stint in self.epoch.stints))

    @property
    def span_count(self) -> int:
        length = span_samples(self.layout)
        return sum(math.ceil(stint.count / length) for stint in self.epoch.stints)

    @cached_property
    def grid(self) -> MapGrid:
        return MapGrid(self.layout, [(stint.start_ns, stint.count) for stint in self.epoch.stints])

    @cached_property
    def chunks(self) -> ChunkGrid:
        """Of the activity map. Planning asks for this before there is a calibration."""
        return ChunkGrid(
            rows=self.grid.rows,
            channels=len(self.layout.distance_m),
            chunk_channels=self.segments[0].core_stop,
            bands=int(assign_bands(self.layout.rate_hz, self.options.band_hz).max()) + 1,
            templates=len(TEMPLATES) if tests_means(self.options.band_hz) else 0,
        )

    def cores(self, group: range) -> range:
        """The channels for which these segments report."""
        return range(self.segments[group[0]].core_first, self.segments[group[-1]].core_stop)

    def segment_of(self, channel: int) -> int:
        return next(index for index, segment in enumerate(self.segments) if channel < segment.core_stop)

    def spans(self) -> Iterator[Span]:
        length = span_samples(self.layout)
        for stint in self.epoch.stints:
            for first in range(stint.first, stint.stop, length):
                yield self.span(first, min(first + length, stint.stop), stint.first)

    def span(self, first: int, stop: int, stint_first: int) -> Span:
        assert self.calibration is not None
        lead_in = min(self.detector.lead_in_samples(self.calibration), first - stint_first)
        return Span(first, stop, lead_in, self.epoch.time_ns(first - lead_in))


@dataclass(eq=False)
class CablePlan:
    cable: Cable
    archive: Archive
    route: Route | None
    epochs: list[EpochPlan]
    notes: list[str]
    memo: Memo = field(default_factory=Memo)

    @property
    def usable_epochs(self) -> list[EpochPlan]:
        return [epoch for epoch in self.epochs if not epoch.error]

    def refusal(self) -> CablescaleError:
        """For when every epoch has failed: the reason of the longest."""
        longest = max(self.epochs, key=lambda epoch: epoch.stored.samples)
        if longest.stored.samples * len(longest.layout.distance_m) < _SMALL_EPOCH_VALUES:
            values = longest.stored.read(0, longest.stored.samples)
            if (values == 0).all():
                return CablescaleError(f"Every value in {self.archive.description} is zero. {longest.error}")
        return CablescaleError(longest.error)

    @property
    def extent_ns(self) -> tuple[int, int]:
        return min(plan.extent_ns[0] for plan in self.epochs), max(plan.extent_ns[1] for plan in self.epochs)

    @property
    def extent_m(self) -> tuple[float, float]:
        return min(plan.extent_m[0] for plan in self.epochs), max(plan.extent_m[1] for plan in self.epochs)


def open_cable(cable: Cable, map_tasks: Callable = map, memo: Memo | None = None) -> CablePlan:
    """A plan of which at least one epoch can be scanned."""
    memo = memo or Memo()
    archive = open_archive(cable.source, cable.settings.read_options(), map_tasks, filled=True)
    plan = plan_cable(cable, without_blanks(archive, memo))
    plan.memo = memo
    if not plan.usable_epochs:
        raise plan.refusal()
    return plan


def plan_cable(cable: Cable, archive: Archive) -> CablePlan:
    """An epoch that cannot be scanned carries its `error`, and the others go ahead."""
    settings = cable.settings
    route = read_route(settings.route) if settings.route else None
    saved = read_calibrations(settings.calibration) if settings.calibration else None
    epochs = [
        EpochPlan(epoch, _layout(epoch, cable.source), settings.detector_options(), number)
        for number, epoch in enumerate(epoch for epoch in archive.epochs if epoch.stints)
    ]
    if not epochs:
        raise CablescaleError(f"{archive.description} is laid out but holds no samples yet. Scan it once it has some.")
    plan = CablePlan(cable, archive, route, epochs, [redact(note) for note in archive.assumptions])
    plan.notes += route.notes if route else ()
    _place_nominal(plan)
    for epoch in epochs:
        with epoch.failing_alone():
            if saved is None:
                _plan_afresh(epoch, settings.segment_length)
            else:
                calibration = choose_calibration(saved, epoch.layout, settings, epoch.number)
                _plan_as_calibrated(epoch, calibration)
                if epoch.quiet_ns not in (None, calibration.quiet_ns):
                    plan.notes.append("--nominal is not used, since --calibration is given.")
    _account_for_decimation(plan)
    low, high = plan.extent_m
    plan.notes += [
        f"Zone {zone.name!r} lies outside the scanned fibre, {low:,.0f} to {high:,.0f} m."
        for zone in settings.zones
        if zone.end_m < low or zone.start_m > high
    ]
    return plan


def _plan_afresh(plan: EpochPlan, segment_length_m: float | None) -> None:
    plan.segments = plan_segments(plan.layout, segment_length_m)
    factor = plan.detector.decimation_factor(plan.layout.rate_hz)
    if plan.detector.needs_sample:
        plan.windows = calibration_windows(_stretches(plan), plan.layout.decimated(factor), plan.quiet_ns is not None)
    plan.decimate(factor)


def _plan_as_calibrated(plan: EpochPlan, calibration: Calibration) -> None:
    plan.decimate(calibration.layout.decimation)
    plan.use(calibration)
    plan.options = calibration.options
    plan.segments = [part.segment for part in calibration.segments]


def _account_for_decimation(plan: CablePlan) -> None:
    notes = []
    for epoch in plan.usable_epochs:
        layout = epoch.layout
        if isinstance(epoch.epoch, DecimatedEpoch):
            plan.archive = replace(plan.archive, holes=sorted([*plan.archive.holes, *epoch.epoch.margins()]))
            notes.append(f"For this band, {layout.stored_rate_hz:g} Hz is decimated to {layout.rate_hz:g} Hz.")
        elif epoch.detector.decimation_factor(layout.rate_hz) > 1:
            notes.append(
                f"The calibration was made at the full {layout.rate_hz:g} Hz. With a new one, a scan of this band "
                "would decimate first, and be faster."
            )
    plan.notes += dict.fromkeys(notes)


def _layout(epoch: Epoch, source: Any) -> Layout:
    packing = epoch.extents[0].grid.packing
    # Velocity is differenced along the cable, which leaves no rail.
    rails = () if epoch.channels.lag else _unpacked_rails(source) + rails_of(epoch.dtype, packing.scale, packing.offset)
    is_phase = epoch.quantity in ("phase", "phase_rate")
    return Layout(epoch.rate_hz, epoch.distance_m, epoch.gauge_m, epoch.is_rate, epoch.to_strain, is_phase, rails)


def _unpacked_rails(source: Any) -> tuple[Rails, ...]:
    """xarray has made floats of packed integers, and keeps what they were as each variable's encoding."""
    rails: tuple[Rails, ...] = ()
    for variable in getattr(source, "data_vars", {"": source}).values():
        encoding = getattr(variable, "encoding", None)
        if isinstance(encoding, dict) and getattr(variable, "ndim", 0) == 2 and variable.dtype.kind == "f":
            stored = meant_dtype(encoding, np.dtype(encoding.get("dtype", float)))
            if stored.kind in "iu":
                scale = np.ravel(encoding.get("scale_factor", 1))[0]
                offset = np.ravel(encoding.get("add_offset", 0))[0]
                rails += rails_of(stored, float(scale), float(offset))
    return rails


def _place_nominal(plan: CablePlan) -> None:
    nominal = plan.cable.settings.nominal
    if nominal is None:
        return
    origin_ns = plan.archive.origin_ns
    start = moment_ns(nominal[0], origin_ns)
    end = moment_ns(nominal[1], origin_ns)
    for epoch in plan.epochs:
        stored = epoch.stored
        if any(start < stored.end_ns(stint) and stint.start_ns < end for stint in stored.stints):
            epoch.quiet_ns = max(start, epoch.extent_ns[0]), min(end, epoch.extent_ns[1])
    if not any(epoch.quiet_ns for epoch in plan.epochs):
        first, last = plan.extent_ns
        raise CablescaleError(
            f"--nominal {iso_time(start)} to {iso_time(end)} holds no data. The data runs from {iso_time(first)} "
            f"to {iso_time(last)}, which is {(first - origin_ns) / 1e9:g} to {(last - origin_ns) / 1e9:g} s."
        )
    plan.notes += [
        f"--nominal lies outside the epoch from {iso_time(epoch.extent_ns[0])}, which is calibrated on all of its data."
        for epoch in plan.epochs
        if not epoch.quiet_ns and not plan.cable.settings.calibration
    ]


def _stretches(plan: EpochPlan) -> list[tuple[int, int]]:
    """The stored samples of the regular stints, cut to the nominal stretch if there is one."""
    start_ns, end_ns = plan.quiet_ns or plan.extent_ns
    stretches = (plan.stored.samples_between(stint, start_ns, end_ns) for stint in plan.stored.stints)
    return [(stretch.start, stretch.stop) for stretch in stretches if stretch]
