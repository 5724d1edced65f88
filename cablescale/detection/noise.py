"""The tests that are run, and what their statistics look like on a quiet cable."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

DURATIONS = (1, 4, 8, 16, 64)  # frames
STEPS = (1, 2, 4, 4, 16)  # between the starts of successive windows
WIDTHS = (1, 3, 9, 27, 81)  # channels
TEMPLATES = 5
PLAIN_DEVIATE = 12.0  # above any usual threshold


class Series(NamedTuple):
    """One quantity that is tested at each duration: the energy of some bands, or one template of the mean."""

    bands: range = range(0)
    stacked: bool = False
    template: int | None = None
    first_scale: int = 0  # shorter durations are not tested

    def is_slow(self, bands: int) -> bool:
        return self.template is not None or self.bands[0] >= low_band(bands)

    def is_part_of(self, other: "Series") -> bool:
        """A series of several bands is the sum of the standardised series of each."""
        return (
            len(self.bands) == 1 < len(other.bands) and self.bands[0] in other.bands and self.stacked == other.stacked
        )


def list_series(bands: int, with_means: bool) -> list[Series]:
    """Each band, and all but the lowest together, per channel and then stacked; stacked pairs; the templates.

    A sum comes as soon after its parts as it can, so that few maps are held at once.
    """
    listed = []
    for band in range(bands):
        sparse = band == bands - 1 > 2  # a frame holds only one sample of it
        listed += [Series(range(band, band + 1), stacked, first_scale=int(sparse)) for stacked in (False, True)]
        if bands > 3 and 0 < band < bands - 1:
            listed.append(Series(range(band - 1, band + 1), stacked=True, first_scale=1))
        if band == bands - 2 > 0:
            listed += [Series(range(bands - 1), stacked) for stacked in (False, True)]
    return listed + [Series(template=index) for index in range(TEMPLATES * with_means)]


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """For a segment of n channels. The first two axes are series and duration; a template has one width."""

    centre: np.ndarray
    spread: np.ndarray  # (series, duration, n); inf where a channel is not tested
    sum_spread: np.ndarray  # (series, duration, width) of the sums of standardised channels; inf for an unused width
    skew: np.ndarray  # (series, duration, width), see `gaussian_equivalent`
    weights: np.ndarray  # (template, tap, n); no templates when the mean is not tested
    low_level: np.ndarray  # (n) energy of a low band, which the noise of the mean follows
    lone_bursts: bool = False  # single channels often burst here, so such bursts are masked, not listed


def low_band(bands: int) -> int:
    """The lowest band with enough samples a frame to give a steady level."""
    return max(0, bands - 3)


def gaussian_equivalent(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """The Gaussian deviate g that is as rare as z, when z = g + skew (g^2 - 1): a tail that ends up exponential.

    Beyond `PLAIN_DEVIATE` it grows in proportion to z, so that the test that fits a strong signal best scores highest.
    """
    bent = 2 * (z + skew) / (1 + np.sqrt(1 + 4 * skew * (z + skew)))
    return np.maximum(bent, z * PLAIN_DEVIATE / raw_deviate(PLAIN_DEVIATE, skew))


def raw_deviate(gaussian: float, skew: np.ndarray) -> np.ndarray:
    bent = min(gaussian, PLAIN_DEVIATE)
    return (bent + skew * (bent**2 - 1)) * max(1.0, gaussian / PLAIN_DEVIATE)
