"""The paper's time-varying Kalman filter and its chi-square test on the windowed mean of the innovations."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cablescale.model.statespace import StateSpace


class Correction(NamedTuple):
    gain: np.ndarray  # K, (state, live channel)
    innovation_covariance: np.ndarray  # S, (channel, channel)
    covariance: np.ndarray  # P[k|k]


class Innovations(NamedTuple):
    values: np.ndarray  # (time, channel)
    covariance: np.ndarray  # (time, channel, channel)


def correct(model: StateSpace, covariance: np.ndarray, live: np.ndarray) -> Correction:
    """S = C P C' + R;  K = P C' S^-1;  P <- (I - K C) P, from the channels that are `live`."""
    seen = model.observation @ covariance
    spread = model.observation @ seen.T + model.noise_variance * np.eye(len(live))
    gain = np.linalg.solve(spread[np.ix_(live, live)], seen[live]).T
    corrected = covariance - gain @ seen[live]
    return Correction(gain, spread, (corrected + corrected.T) / 2)


def predict(model: StateSpace, covariance: np.ndarray, process_covariance: np.ndarray) -> np.ndarray:
    """P <- A P A' + B Q B'."""
    return model.transition @ (model.transition @ covariance).T + process_covariance


def run_filter(model: StateSpace, measurements: np.ndarray, covariance: np.ndarray) -> Innovations:
    """Filter (time, channel) measurements from a zero state with the given covariance. NaN is a missing value."""
    state = np.zeros(len(covariance))
    process_covariance = model.process_covariance.toarray()
    values = []
    spreads = []
    for measurement in measurements:
        innovation = measurement - model.observation @ state
        live = np.isfinite(measurement)
        correction = correct(model, covariance, live)
        state = model.transition @ (state + correction.gain @ innovation[live])
        covariance = predict(model, correction.covariance, process_covariance)
        values.append(innovation)
        spreads.append(correction.innovation_covariance)
    return Innovations(np.array(values), np.array(spreads))


def window_means(values: np.ndarray, window: int) -> np.ndarray:
    """The mean of each `window` consecutive rows; NaN where one of them is."""
    missing = np.isnan(values)
    sums, holes = (np.cumsum(np.pad(part, ((1, 0), (0, 0))), axis=0) for part in (np.nan_to_num(values), missing))
    return np.where(holes[window:] > holes[:-window], np.nan, (sums[window:] - sums[:-window]) / window)


def mean_statistic(means: np.ndarray, covariance: np.ndarray, window: int) -> np.ndarray:
    """T = M e' S^-1 e for each row e of `means`."""
    whitened = linalg.solve_triangular(np.linalg.cholesky(covariance), means.T, lower=True, check_finite=False)
    return window * np.sum(whitened**2, axis=0)


def mean_test(innovations: Innovations, window: int) -> np.ndarray:
    """T_k for every sample; NaN until the first window is full."""
    statistic = np.full(len(innovations.values), np.nan)
    for k, mean in enumerate(window_means(innovations.values, window), start=window - 1):
        statistic[k] = mean_statistic(mean[None], innovations.covariance[k], window)[0]
    return statistic


def chi_square_threshold(alpha: float, channels: int) -> float:
    return float(special.chdtri(channels, alpha))
