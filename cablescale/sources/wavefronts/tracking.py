"""Read an event's windows, and fit one source in each."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture, cartesian
from cablescale.sources.wavefronts.course import Fix
from cablescale.sources.wavefronts.fitting import Fit, Waves, coherence_with, fit_window
from cablescale.sources.wavefronts.search import Grid
from cablescale.sources.wavefronts.spectra import Spectra, Transform, spectra_of, transform_of, within
from cablescale.sources.wavefronts.targets import DetectedEvent

OFF_FIBRE_M = 30.0  # a tram or a lane beside the fibre is nearer

_SPEED_STEP = 1.08  # of the grid
_FIRST_SIGMAS = 9.0  # the best of a search in noise reaches about 6
_LEAST_SIGMAS = 7.0  # once the speed is known, and the search is smaller
_LEAST_PERSISTENCE = 0.35  # on real ground almost anything is coherent over one wavelength, and only a wave further
_CLEAR_SIGMAS = 15.0
_CLEAR_PERSISTENCE = 0.65
_SOUND_MPS = 1500.0
_ALIKE = 0.97  # in significance
_MOST_SPEED_ERROR = 0.1
_MOST_RANGE_ERROR = 0.2  # relative. A plane wave has a direction and no range
_MOST_RANGE = 1.5  # in lengths of the aperture

ReadWindow = Callable[[float, float], np.ndarray | None]  # (start_s, duration_s) -> (time, channel)


class Windows:
    """Each is read and transformed once, however many kinds of wave are sought in it."""

    def __init__(self, detected: DetectedEvent, aperture: Aperture, read: ReadWindow) -> None:
        self.detected = detected
        self.aperture = aperture
        self.grid = Grid(aperture)
        self._read = read
        self._transforms: dict[float, Transform | None] = {}
        self._own_spectra: dict[Spectra, Spectra] = {}

    def near(self, time_s: float) -> tuple[float, Transform | None]:
        """The window around this time, or one that overlaps most of it, with the time of its middle."""
        window_s = self.detected.window_s
        time_s = next((held_s for held_s in self._transforms if abs(held_s - time_s) < window_s / 2), time_s)
        if time_s not in self._transforms:
            self._transforms[time_s] = self._transformed(self._read(time_s - window_s / 2, window_s))
        return time_s, self._transforms[time_s]

    def _transformed(self, samples: np.ndarray | None) -> Transform | None:
        if samples is None:
            return None
        return transform_of(samples, self.detected.rate_hz, self.detected.fitted_band_hz, self.aperture.gauge_channels)

    def own_coherence(self, spectra: Spectra, fit: Fit) -> float:
        """On the event's own channels and in its own band: how much of it the wavefront explains."""
        if spectra not in self._own_spectra:
            low_m, high_m = self.detected.extent_m
            channels = (self.aperture.distance_m >= low_m) & (self.aperture.distance_m <= high_m)
            self._own_spectra[spectra] = within(spectra, self.detected.band_hz, channels, self.aperture.gauge_channels)
        return coherence_with(self._own_spectra[spectra], self.aperture, fit)


class SourceTracker:
    """Collects the windows in which there are wavefronts of a certain range of speeds."""

    def __init__(self, windows: Windows, speeds_mps: tuple[float, float], band_hz: tuple[float, float]) -> None:
        self._band_hz = band_hz
        self.windows = windows
        self._speeds_mps = speeds_mps
        self._tried_s: set[float] = set()
        self._found: dict[float, tuple[Spectra, Fit]] = {}

    @property
    def has_wavefront(self) -> bool:
        return bool(self._found)

    @property
    def has_clear_wavefront(self) -> bool:
        """In one window, so well that no others need bear it out."""
        return any(
            fit.sigmas > _CLEAR_SIGMAS and fit.persistence > _CLEAR_PERSISTENCE for _, fit in self._found.values()
        )

    def look_at(self, moments_s: Iterable[float]) -> None:
        """Once there is a wavefront, only waves of about its speed are sought, so that one source is followed."""
        aperture = self.windows.aperture
        slowest_mps, fastest_mps = self._speeds_mps
        least_sigmas = _LEAST_SIGMAS if self._found else _FIRST_SIGMAS
        if self._found:
            speeds_mps = self.waves().speed_mps * _SPEED_STEP ** np.array([-1.5, 0.0, 1.5])
        else:
            speeds_mps = np.exp(np.arange(np.log(slowest_mps), np.log(fastest_mps), np.log(_SPEED_STEP)))
        for moment_s in moments_s:
            time_s, transform = self.windows.near(moment_s)
            if transform is None or time_s in self._tried_s:
                continue
            self._tried_s.add(time_s)
            spectra = spectra_of(transform, self._band_hz, aperture.gauge_channels)
            if spectra is None:
                continue
            fits = [
                fit_window(spectra, aperture, place, Waves(speed_mps, spectra.centre_hz), free_waves=True)
                for place, speed_mps in self.windows.grid.best(spectra, speeds_mps)
            ]
            fit = self._likelier(fits)
            if _is_wavefront(fit, least_sigmas) and slowest_mps < fit.waves.speed_mps < fastest_mps:
                self._found[time_s] = spectra, fit

    def _likelier(self, fits: list[Fit]) -> Fit:
        """On an even bend, the two sides fit alike at different speeds. The speed that is expected then decides."""
        best = max(fits, key=lambda fit: fit.sigmas)
        alike = [fit for fit in fits if fit.sigmas >= _ALIKE * best.sigmas]
        if self._speeds_mps[0] < _SOUND_MPS < self._speeds_mps[1]:
            expected_mps = _SOUND_MPS
        elif self._found:
            expected_mps = self.waves().speed_mps
        else:
            expected_mps = best.waves.speed_mps
        return min(alike, key=lambda fit: abs(fit.waves.speed_mps - expected_mps), default=best)

    def waves(self) -> Waves:
        """What the windows agree on, with most say for those that know best."""
        fits = [fit for _, fit in self._found.values()]
        weights = [fit.sigmas / max(fit.speed_error, 0.01) for fit in fits]
        centre_hz = _weighted_median([fit.waves.reference_hz for fit in fits], weights)
        speed_mps = _weighted_median([fit.waves.speed_at(centre_hz) for fit in fits], weights)
        return Waves(speed_mps, centre_hz, _weighted_median([fit.waves.dispersion for fit in fits], weights))

    def fixes(self) -> list[Fix]:
        """Each window again, with the waves of all: alone, a distant source trades its range for their speed."""
        if min(fit.speed_error for _, fit in self._found.values()) > _MOST_SPEED_ERROR:
            return []
        aperture = self.windows.aperture
        waves = self.waves()
        fixes = []
        for time_s, (spectra, free) in sorted(self._found.items()):
            fit = fit_window(spectra, aperture, free.place, waves, free_waves=False)
            position = cartesian(fit.place)
            along_m, range_m = aperture.nearest(position)
            is_placed = fit.range_error_m < _MOST_RANGE_ERROR * max(range_m, OFF_FIBRE_M)
            if _is_wavefront(fit, _LEAST_SIGMAS) and is_placed and range_m < _MOST_RANGE * aperture.length_m:
                travel_s = np.average(aperture.ranges(position), weights=spectra.loudness) / waves.speed_mps
                fix = Fix(
                    time_s=time_s - travel_s,
                    position=position,
                    along_m=along_m,
                    range_m=range_m,
                    error_m=fit.range_error_m,
                    wave_speed_mps=free.waves.speed_at(waves.reference_hz),
                    coherence=self.windows.own_coherence(spectra, fit),
                )
                fixes.append(fix)
        return fixes


def _is_wavefront(fit: Fit, least_sigmas: float) -> bool:
    return fit.sigmas > least_sigmas and fit.persistence > _LEAST_PERSISTENCE


def _weighted_median(values: Sequence[float], weights: Sequence[float]) -> float:
    """The least value that has half of the weight at or under it."""
    order = np.argsort(values)
    cumulative = np.cumsum(np.array(weights)[order])
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
