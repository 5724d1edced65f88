"""How far apart channels lie, and how many of them share a gauge."""

import math

import numpy as np

_NEGLIGIBLE_OVERLAP = 0.1  # of the spacing: a gauge of 10.2 m on channels 10 m apart counts as one channel


def channel_spacing_m(distance_m: np.ndarray, gauge_m: float) -> float:
    """The median step of (n_channels,) ascending distances. A lone channel stands for its gauge."""
    if len(distance_m) < 2:
        return gauge_m
    return float(np.median(np.diff(distance_m)))


def channels_per_gauge(gauge_m: float, spacing_m: float) -> int:
    """How many channels see one point of the fibre; at least one. Channels this far apart share no noise."""
    return max(1, math.ceil(gauge_m / spacing_m - _NEGLIGIBLE_OVERLAP))
