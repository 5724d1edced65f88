"""The public entry point: choose the places and the stretch of an archive, and run the trials there."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator

from cablescale.calibration.records import Calibration, SegmentCalibration
from cablescale.core.layout import Segment
from cablescale.errors import CablescaleError
from cablescale.pipeline.detectors.choice import detector_for
from cablescale.pipeline.planning.plan import EpochPlan, open_cable
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, validate
from cablescale.pipeline.stages.scanning import channel_thresholds
from cablescale.sensitivity.trials import LATE_S, Experiment, detection_curve, smallest_size, unit_tension, waves_of
from cablescale.simulation.scenario import Event, Waves

DEFAULT_PLACES = 3
MAX_TRIALS = 20
MIN_TRIALS = 3
MAX_SAMPLES = 300_000  # of each channel, held in memory
SETTLE_S = 60.0
GOLDEN_STEP = 0.618034
SMALLEST_COLUMNS = ["start_m", "end_m", "noise", "size", "force_n", "trials", "note"]
CURVE_COLUMNS = ["start_m", "end_m", "size", "probability"]


class Sensitivity(NamedTuple):
    smallest: pd.DataFrame  # one row a segment tried: the size found nine times in ten
    curve: pd.DataFrame  # the detection probability at each size tried


class _Injection(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    kind: Literal["vibration", "sustained"]
    event_duration: PositiveFloat
    event_band: tuple[PositiveFloat, PositiveFloat] | None
    positions: list[float] | None = Field(min_length=1)

    @model_validator(mode="after")
    def _band_is_usable(self) -> Self:
        if self.event_band and (self.kind == "sustained" or self.event_band[0] > self.event_band[1]):
            raise ValueError("event_band is for a vibration, and runs from the lower frequency to the higher")
        return self


def measure_sensitivity(
    source: Any,
    kind: Literal["vibration", "sustained"] = "vibration",
    *,
    event_duration: float = 4.0,
    event_band: tuple[float, float] | None = None,
    positions: Sequence[float] | None = None,
    **settings: Any,
) -> Sensitivity:
    """Add events of rising size to a copy of a few minutes of an archive, and report which of them a scan finds.

    It uses the start of the longest unbroken stretch, and runs in this process. The archive is not changed.

    Parameters
    ----------
    source : str, Path, list or xarray object
        The archive, as in `scan`.
    kind : {"vibration", "sustained"}, default "vibration"
        What to add: a vibration, or a steady load.
    event_duration : float, default 4
        Of each event, in seconds.
    event_band : (low, high), optional
        Of a vibration, in Hz. By default, 3% to 20% of the sampling rate.
    positions : list of float, optional
        Metres along the fibre: the segments that hold them are tried. By default, three spread along the cable.
    **settings
        Those of `scan`, but for `workers`, `scheduler` and `memory`. `false_alarms` sets the threshold, and
        `time_range` chooses the stretch.

    Returns
    -------
    Sensitivity
        Two DataFrames. `smallest` has a row for each segment, with its `noise` and the `size` that was found nine
        times in ten. `curve` has the `probability` of detection at each `size` tried. Sizes are in the archive's
        units: the rms of a vibration at its centre, or the jump of strain across a load.

    Raises
    ------
    CablescaleError
        If an argument cannot be used, a position is off the cable, or no unbroken stretch is long enough.

    Examples
    --------
    >>> smallest, curve = cablescale.measure_sensitivity("cable.zarr", event_band=(5, 10), time_range=(0, 60))
    >>> smallest[["start_m", "end_m"]]
       start_m  end_m
    0      0.0  990.0
    >>> bool(smallest["size"][0] < 3 * smallest["noise"][0])
    True
    """
    if cluster := [key for key in settings if key in ClusterSettings.model_fields]:
        raise CablescaleError(f"measure_sensitivity runs in this process. Leave out {', '.join(cluster)}.")
    asked = {"kind": kind, "event_duration": event_duration, "event_band": event_band, "positions": positions}
    injection = validate(_Injection, asked)
    cable = Cable.of(source, validate(Settings, settings))
    plan = max(open_cable(cable).usable_epochs, key=lambda epoch: epoch.stored.samples)
    if injection.event_band and injection.event_band[1] > plan.stored.rate_hz / 2:
        raise CablescaleError(f"event_band must end by {plan.stored.rate_hz / 2:g} Hz, half of the sampling rate.")
    first, stop, starts_s = _schedule(plan, injection.event_duration)
    rows = []
    curve = []
    for part in _calibrations(plan, _segments(plan, injection.positions)):
        row, points = _try_segment(plan, part, range(first, stop), starts_s, injection, cable.settings)
        rows.append(row)
        curve += [(row["start_m"], row["end_m"], *point) for point in points.items()]
    return Sensitivity(pd.DataFrame(rows, columns=SMALLEST_COLUMNS), pd.DataFrame(curve, columns=CURVE_COLUMNS))


def _segments(plan: EpochPlan, positions: list[float] | None) -> list[Segment]:
    if positions is None:
        spread = (np.arange(DEFAULT_PLACES) + 0.5) * len(plan.segments) / DEFAULT_PLACES
        return [plan.segments[index] for index in np.unique(spread.astype(int))]
    low, high = plan.extent_m
    if outside := [position for position in positions if not low <= position <= high]:
        raise CablescaleError(f"Position {outside[0]:g} m is off the cable. Use {low:g} to {high:g}.")
    channels = [np.abs(plan.layout.distance_m - position).argmin() for position in positions]
    return [each for each in plan.segments if any(each.core_first <= at < each.core_stop for at in channels)]


def _schedule(plan: EpochPlan, duration_s: float) -> tuple[int, int, np.ndarray]:
    """The stored samples to use, and when each trial starts. The first quarter, up to a minute, is left alone."""
    stint = max(plan.stored.stints, key=lambda stint: stint.count)
    rate_hz = plan.stored.rate_hz
    length_s = min(stint.count, MAX_SAMPLES) / rate_hz
    every_s = 2 * (duration_s + LATE_S)
    settle_s = min(SETTLE_S, length_s / 4)
    trials = min(MAX_TRIALS, int((length_s - settle_s) / every_s))
    if trials < MIN_TRIALS:
        needed_s = MIN_TRIALS * every_s + min(SETTLE_S, MIN_TRIALS * every_s / 3)
        raise CablescaleError(
            f"Events of {duration_s:g} s need {needed_s:g} s without a gap, and {length_s:.3g} s can be used (at most "
            f"{MAX_SAMPLES:,} samples). Give a longer record or a shorter event_duration."
        )
    return (
        stint.first,
        stint.first + int((settle_s + trials * every_s) * rate_hz),
        settle_s + every_s * np.arange(trials),
    )


def _calibrations(plan: EpochPlan, segments: list[Segment]) -> list[SegmentCalibration]:
    if plan.calibration is not None:
        return [part for part in plan.calibration.segments if part.segment in segments]
    parts = []
    for segment in segments:
        sample = [plan.stored.read(first, stop, segment.first, segment.stop) for first, stop in plan.windows]
        parts.append(plan.detector.calibrate(sample, plan.layout, segment))
    return Calibration.assemble(plan.layout, plan.options, parts, plan.quiet_ns).segments


def _try_segment(
    plan: EpochPlan,
    part: SegmentCalibration,
    samples: range,
    starts_s: np.ndarray,
    injection: _Injection,
    settings: Settings,
) -> tuple[dict[str, Any], dict[float, float]]:
    layout = part.layout
    core = part.segment.core
    noise = plan.stored.read(samples.start, samples.stop, part.segment.first, part.segment.stop)
    threshold = channel_thresholds(layout.distance_m, settings)
    levels = pd.DataFrame(noise[:, core]).std().to_numpy()
    places_m = layout.distance_m[core][(levels > 0) & np.isfinite(threshold[core])]
    row: dict[str, Any] = {"start_m": layout.distance_m[core][0], "end_m": layout.distance_m[core][-1], "trials": 0}
    if not len(places_m):
        return row | {"note": "every channel is dead or muted"}, {}
    row["noise"] = float(np.median(levels[levels > 0]))
    waves, note = _waves(part, injection)
    events = _events(injection, starts_s, places_m, layout.spacing_m)
    experiment = Experiment(part, threshold, noise, events, waves)
    if not experiment.events:
        return row | {"note": "every trial alarmed with nothing added; choose a quieter time_range"}, {}
    points = detection_curve(experiment.probability, row["noise"])
    size = smallest_size(np.array(list(points)), np.array(list(points.values())))
    if injection.kind == "sustained" and part.options.tension and layout.to_strain:
        row["force_n"] = size * layout.to_strain * part.options.tension
    if np.isinf(size):
        note = "no size was found nine times in ten; see the scan's coverage for this stretch"
    return row | {"size": size, "trials": len(experiment.events), "note": note}, points


def _waves(part: SegmentCalibration, injection: _Injection) -> tuple[Waves, str]:
    """The cable that a load acts on."""
    options = part.options
    usual = Waves()
    if injection.kind != "sustained":
        return usual, ""
    if fitted := waves_of(part):
        return fitted, ""
    speed_mps = (options.tension / options.density) ** 0.5 if options.tension and options.density else usual.speed_mps
    given_decay = detector_for(options).given_damping_per_s
    if given_decay is not None:
        return unit_tension(speed_mps, given_decay), ""
    decay = usual.damping / usual.density
    return unit_tension(speed_mps, decay), f"no waves were fitted; {speed_mps:.3g} m/s and c/rho = {decay:g}/s assumed"


def _events(injection: _Injection, starts_s: np.ndarray, places_m: np.ndarray, spacing_m: float) -> list[Event]:
    """Steps of the golden ratio spread the trials evenly, and keep each far from the one before."""
    shares = (0.5 + GOLDEN_STEP * np.arange(len(starts_s))) % 1
    channels, fractions = np.divmod(shares * len(places_m), 1)
    positions_m = (places_m[channels.astype(int)] + (fractions - 0.5) * spacing_m).clip(places_m[0], places_m[-1])
    keys: dict[str, Any] = {"force_n": 1}
    if injection.kind == "vibration":
        keys = {"amplitude": 1, "band_hz": injection.event_band, "width_m": max(30.0, 2 * spacing_m)}
    return [
        Event(kind=injection.kind, start_s=start_s, duration_s=injection.event_duration, position_m=position_m, **keys)
        for start_s, position_m in zip(starts_s, positions_m, strict=True)
    ]
