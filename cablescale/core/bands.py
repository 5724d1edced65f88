"""Which octaves of the kernel's cascade make up each tested band."""

import numpy as np

from cablescale.core.timegrid import cell_samples, frame_samples
from cablescale.errors import CablescaleError

MOST_BANDS = 6
SEA_BANDS = 2  # the lowest, which hold swell and microseism
MEAN_BAND_HZ = 0.1  # a band that starts above this holds no steady load


def octave_edges(rate_hz: float) -> np.ndarray:
    """From the Nyquist frequency down to 0; the last step holds all that is slower than a frame."""
    levels = frame_samples(rate_hz).bit_length() - 1
    return np.append(rate_hz / 2 ** np.arange(1, levels + 2), 0)


def assign_bands(rate_hz: float, band_hz: tuple[float, float] | None) -> np.ndarray:
    """The band of each octave. Where there are too many, the top ones share a band."""
    edges = octave_edges(rate_hz)
    low, high = band_hz or (0, edges[0])
    if not 0 <= low < high or low >= edges[0]:
        raise CablescaleError(
            f"The band {low:g}-{high:g} Hz is not in this archive, which holds up to {edges[0]:g} Hz. "
            "Give --band LOW HIGH with LOW under both."
        )
    used = np.flatnonzero((edges[:-1] > low) & (edges[1:] < high))
    from_bottom = np.clip(used[-1] - used, 0, MOST_BANDS - 1)
    bands = np.full(len(edges) - 1, -1)
    bands[used] = from_bottom.max() - from_bottom
    return bands


def band_limits(rate_hz: float, band_of_level: np.ndarray, band_hz: tuple[float, float] | None) -> np.ndarray:
    """(band, 2): the lowest and highest frequency of each."""
    edges = octave_edges(rate_hz)
    edges[-1] = edges[-2] / 2  # the kernel damps what is slower
    edges = edges.clip(*(band_hz or (0, np.inf)))
    members = [np.flatnonzero(band_of_level == band) for band in range(band_of_level.max() + 1)]
    return np.array([(edges[levels[-1] + 1], edges[levels[0]]) for levels in members])


def holds_swell(band: int, bands: int) -> bool:
    """Whether it is the lowest of three bands or more."""
    return bands > 2 and band == bands - 1


def holds_microseism(band: int, bands: int) -> bool:
    """Whether it is the one above the lowest, of four bands or more. The microseism moves long stretches together."""
    return bands > 3 and band == bands - 2


def tests_means(band_hz: tuple[float, float] | None) -> bool:
    """Whether the band reaches low enough to hold a steady load."""
    return band_hz is None or band_hz[0] <= MEAN_BAND_HZ


def degrees_of_freedom(rate_hz: float, band_hz: tuple[float, float] | None) -> np.ndarray:
    """(band): the samples of each in one cell."""
    bands = assign_bands(rate_hz, band_hz)
    halvings = np.minimum(np.arange(len(bands)) + 1, len(bands) - 1)
    samples = cell_samples(rate_hz) / 2.0**halvings
    return np.bincount(bands[bands >= 0], samples[bands >= 0])
