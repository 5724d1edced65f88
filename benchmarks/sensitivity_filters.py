"""cablescale and the paper's test as competitors in the sensitivity benchmark."""

import numpy as np
from noise_records import Record
from sensitivity_trials import FRAME_S, Trials, curve, in_frames, threshold

from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection.chi2.model import paper_model
from cablescale.detection.findings import FADING, LONE
from cablescale.filtering.exact import window_means
from cablescale.filtering.held import HeldGainFilter
from cablescale.pipeline.in_process import calibrate_array, detect_array
from cablescale.sensitivity.trials import smallest_size
from cablescale.simulation.scenario import Waves

PAPER_WINDOWS_S = (0.1, 0.5, 2.0, 4.0)


class Cablescale:
    """Default settings. It calibrates on other noise than its false alarms are counted in."""

    def __init__(self, quiet: Record, training: np.ndarray, use_filter: bool) -> None:
        self._layout = quiet.layout
        self._calibration = calibrate_array(training, quiet.layout, DetectorOptions(use_filter=use_filter))
        self._threshold = threshold(self._scores(quiet.values))

    def probabilities(self, noise: np.ndarray, trials: Trials, sizes: np.ndarray) -> tuple[np.ndarray, str]:
        def probability(size: float) -> float:
            return np.mean(trials.peaks(self._scores(noise + size * trials.signal)) > self._threshold)

        return curve(probability, sizes), f"score over {self._threshold:.1f}"

    def _scores(self, values: np.ndarray) -> np.ndarray:
        detections, _ = detect_array(values, self._calibration)
        scores = np.zeros((int(len(values) / self._layout.rate_hz / FRAME_S) + 1, values.shape[1]))
        for found in detections[~np.isin(detections["family"], (LONE, FADING))]:  # these are masked
            first, last = (max(0, int(found[edge] / 1e9 / FRAME_S)) for edge in ("start_ns", "end_ns"))
            cells = scores[first : last + 1, np.abs(self._layout.distance_m - found["peak_m"]).argmin()]
            np.maximum(cells, found["score"], out=cells)
        return scores


class Paper:
    """With the true parameters where there are any, the best of four windows, and a threshold from the data."""

    def __init__(self, quiet: Record) -> None:
        self._layout = quiet.layout
        waves = quiet.scenario.waves if quiet.scenario else Waves(amplitude=0.1)
        r = (quiet.scenario.noise.level if quiet.scenario else float(quiet.values.std())) ** 2
        q = waves.amplitude**2 * r * 2 * waves.damping * waves.tension * self._layout.rate_hz
        test = PaperTest(waves.damping, q, r, window=1, alpha=0.5)
        options = DetectorOptions(density=waves.density, tension=waves.tension, paper=test)
        self._model = paper_model(self._layout, (True, True), options)
        innovations = self._innovations(quiet.values)
        self._thresholds = {s: threshold(self._scores(self._means(innovations, s))) for s in PAPER_WINDOWS_S}

    def probabilities(self, noise: np.ndarray, trials: Trials, sizes: np.ndarray) -> tuple[np.ndarray, str]:
        # The filter is linear, so the noise and the events go through it once each.
        parts, curves = (self._innovations(noise), self._innovations(trials.signal)), {}
        for window_s, level in self._thresholds.items():
            of_noise, of_events = (self._means(part, window_s) for part in parts)
            peaks = np.array([trials.peaks(self._scores(of_noise + size * of_events)) for size in sizes])
            curves[window_s] = np.mean(peaks > level, axis=1)
        best = min(curves, key=lambda window_s: smallest_size(sizes, curves[window_s]))
        return curves[best], f"M = {best:g} s"

    def _innovations(self, values: np.ndarray) -> np.ndarray:
        stretches = list(HeldGainFilter(*self._model).push(values))
        self._spread = stretches[-1].covariance
        return np.concatenate([stretch.innovations for stretch in stretches])

    def _means(self, innovations: np.ndarray, window_s: float) -> np.ndarray:
        """Twenty a second: of each channel in standard deviations, and whitened across channels."""
        window = round(window_s * self._layout.rate_hz)
        means = window_means(np.pad(innovations, ((window - 1, 0), (0, 0))), window)
        means = means[np.arange(0, len(means), self._layout.rate_hz / 20).astype(int)] * np.sqrt(window)
        whitened = np.linalg.solve(np.linalg.cholesky(self._spread), means.T).T
        return np.stack([means / np.sqrt(np.diag(self._spread)), whitened])

    @staticmethod
    def _scores(means: np.ndarray) -> np.ndarray:
        deviation, whitened = means
        placed = np.zeros(deviation.shape)
        placed[np.arange(len(placed)), np.abs(deviation).argmax(axis=1)] = np.sum(whitened**2, axis=1)
        return in_frames(placed, 20)
