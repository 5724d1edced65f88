"""Follow an event's source through a few windows of its samples, and say whether it lay off the fibre."""

from collections.abc import Sequence

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Approach, Fix, Passage, closest_approach
from cablescale.sources.wavefronts.targets import CLOSE_WINDOWS, EVEN_WINDOWS, DetectedEvent
from cablescale.sources.wavefronts.tracking import OFF_FIBRE_M, ReadWindow, SourceTracker, Windows

# From soft mud to a little over water. What is faster came through rock, from afar.
SEABED_SPEEDS_MPS = (60.0, 1000.0)
WATER_SPEEDS_MPS = (1000.0, 2000.0)

_SEABED_HIGHEST_HZ = 20.0  # above, sediment damps the waves, and a vessel would drown them
_FEWEST_FIXES = 3  # or half of the windows of a briefer event, if one is clear
_LEAST_SHARE_OFF = 0.2
_LEAST_COHERENCE = 0.1  # of the event's own channels and band
_SEABED_PREFERENCE = 2.0  # where a vessel and its gear are both heard, the gear is what matters
_MOST_ASPECT = 0.75  # a source is felt along at least twice its range, and a faint one along half of that


def describe(detected: DetectedEvent, aperture: Aperture, read: ReadWindow) -> Passage | None:
    """None unless coherent wavefronts place the event's source off the fibre."""
    windows = Windows(detected, aperture, read)
    low_hz, high_hz = detected.fitted_band_hz
    seabed_hz = max(_SEABED_HIGHEST_HZ, 2 * detected.band_hz[0])
    seabed = _follow(SourceTracker(windows, SEABED_SPEEDS_MPS, (low_hz, min(high_hz, seabed_hz))))
    water = _follow(SourceTracker(windows, WATER_SPEEDS_MPS, (low_hz, high_hz)))
    if seabed and water:
        return seabed if _SEABED_PREFERENCE * seabed.coherence > water.coherence else water
    return seabed or water


def _follow(tracker: SourceTracker) -> Passage | None:
    detected = tracker.windows.detected
    aperture = tracker.windows.aperture
    # Most events have no wavefront, and three windows show that.
    tracker.look_at([detected.peak_s, *detected.moments_between(np.linspace(*detected.span_s, 3))])
    if not tracker.has_wavefront:
        return None
    window_count = min(EVEN_WINDOWS, detected.own_windows)
    tracker.look_at(detected.moments_between(np.linspace(*detected.span_s, window_count + 1)))
    fixes = tracker.fixes()
    if not _is_off_fibre(fixes):
        return None
    tracker.look_at(_moments_around(closest_approach(fixes, aperture, detected.span_s), detected))
    fixes = tracker.fixes()
    if not fixes:
        return None
    approach = closest_approach(fixes, aperture, detected.span_s)
    fixes = _without_outliers(fixes, approach, aperture)
    own = [fix for fix in fixes if detected.span_s[0] - detected.window_s < fix.time_s < detected.span_s[1]]
    fewest = min(_FEWEST_FIXES, detected.own_windows / 2) if tracker.has_clear_wavefront else _FEWEST_FIXES
    if len(own) < fewest or not _could_make(own, detected.extent_m, aperture):
        return None
    coherence = float(np.median([fix.coherence for fix in own]))
    if coherence < _LEAST_COHERENCE or not _is_off_fibre(fixes):
        return None
    return Passage(approach, tracker.waves().speed_mps, coherence, fixes)


def _without_outliers(fixes: list[Fix], approach: Approach, aperture: Aperture) -> list[Fix]:
    """Between bursts a window may fit ambient waves. A vessel that turns leaves the course too, but stays coherent."""
    clear = np.quantile([fix.coherence for fix in fixes], 0.75) / 2
    kept = []
    for fix in fixes:
        along_m, range_m = approach.place_at(fix.time_s, aperture)
        is_near = np.hypot(fix.along_m - along_m, fix.range_m - range_m) < OFF_FIBRE_M + range_m / 2
        if is_near or fix.coherence >= clear:
            kept.append(fix)
    return kept


def _is_off_fibre(fixes: Sequence[Fix]) -> bool:
    """What crosses the fibre is off it for some of the time. An outlying fix of a source on it is not enough."""
    clear = sum(fix.range_m - fix.error_m > OFF_FIBRE_M for fix in fixes)
    return clear > 0 and clear >= _LEAST_SHARE_OFF * len(fixes)


def _could_make(fixes: Sequence[Fix], extent_m: tuple[float, float], aperture: Aperture) -> bool:
    """A contact under a passing ship lies in the ship's wavefronts, but is far narrower than they would make it."""
    low_m, high_m = extent_m
    if high_m - low_m > 0.9 * aperture.length_m:  # the cable ends, so the true width is unknown
        return True
    along_m = np.array([fix.along_m for fix in fixes])
    beside_m = np.abs(along_m - along_m.clip(low_m, high_m)) / 2  # its lobes lie to the sides
    return np.hypot(beside_m, [fix.range_m for fix in fixes]).min() < _MOST_ASPECT * (high_m - low_m)


def _moments_around(approach: Approach, detected: DetectedEvent) -> list[float]:
    """Close enough to see the range level off."""
    step_s = np.ptp(detected.span_s) / EVEN_WINDOWS / 2
    if approach.ground_speed_mps > 0:
        step_s = min(step_s, max(approach.range_m, OFF_FIBRE_M) / approach.ground_speed_mps / 2)
    steps = np.arange(CLOSE_WINDOWS + 1) - CLOSE_WINDOWS / 2
    moments_s = detected.moments_between(approach.time_s + max(step_s, detected.window_s) * steps)
    return [time_s for time_s in moments_s if detected.reach_s[0] <= time_s <= detected.reach_s[1]]
