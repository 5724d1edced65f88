"""One file, store or array, described in the same terms whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Grid
from cablescale.archive.reading.reader import Hole
from cablescale.errors import CablescaleError


class Piece(NamedTuple):
    """Stored samples `first:first + count`, whose times lie on a straight line."""

    first: int
    count: int  # type: ignore[assignment]
    start_ns: int
    period_ns: float
    slack_ns: float = 0.0  # how far the true period may be from `period_ns`
    jitter_ns: float = 0.0  # how far the true start may be from `start_ns`, where the format is known to be that vague

    @property
    def samples(self) -> range:
        return range(self.first, self.first + self.count)

    def time_ns(self, sample: int) -> int:
        return self.start_ns + round((sample - self.first) * self.period_ns)

    def part(self, samples: range) -> "Piece":
        return self._replace(first=samples.start, count=len(samples), start_ns=self.time_ns(samples.start))


@dataclass(eq=False)
class Recording:
    name: str
    grid: Grid
    pieces: list[Piece]
    distance_m: np.ndarray  # in stored order
    gauge_m: float | None
    quantity: str | None
    units: str
    assumptions: list[str] = field(default_factory=list)
    written: list[range] | None = None  # the stored samples that exist, where some may not
    holes: list[Hole] = field(default_factory=list)
    dated: bool = True  # whether it says when it began


def make_recording(
    name: str,
    variable: str,
    grid: Grid,
    pieces: list[Piece],
    distance_m: np.ndarray,
    attributes: Attributes,
    options: ReadOptions,
) -> Recording:
    """Take from `attributes` whatever the options leave open."""
    steps = np.diff(distance_m)
    if not np.isfinite(distance_m).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise CablescaleError(
            f"The distances of {name} repeat, turn back or have missing values. Sort the channels by distance, or "
            "replace the coordinate with --spacing METRES."
        )
    gauge_m = options.gauge_length or attributes.gauge_m
    quantity = options.quantity or attributes.quantity(variable, name)
    return Recording(name, grid, pieces, distance_m, gauge_m, quantity, attributes.units)


def respaced(distance_m: np.ndarray, spacing_m: float) -> np.ndarray:
    """Even spacing from the same nearest distance, in the same direction."""
    known = distance_m[np.isfinite(distance_m)]
    even = (known.min() if len(known) else 0.0) + spacing_m * np.arange(len(distance_m))
    return even[::-1] if len(known) and known[-1] < known[0] else even
