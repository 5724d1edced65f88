"""One tile of the activity map: all that a task of pass 2 is given."""

from dataclasses import dataclass, replace

import numpy as np

from cablescale.core.layout import Layout
from cablescale.detection.activity import Activity
from cablescale.detection.grid import MapGrid, TileWindow


@dataclass(frozen=True, eq=False)
class Tile:
    window: TileWindow
    layout: Layout  # of the tile's own channels
    band_hz: tuple[float, float] | None  # as in `DetectorOptions`
    start_ns: np.ndarray  # (row)
    end_ns: np.ndarray
    activity: Activity
    history: np.ndarray  # (span, layer, band, channel) uint8: `Findings.quiet` of the spans in `window.history_rows`
    triggers: np.ndarray  # of pass 1, in any order; those outside the tile are ignored

    @property
    def middle_ns(self) -> np.ndarray:
        """(row)"""
        return self.start_ns + (self.end_ns - self.start_ns) // 2

    @classmethod
    def of(
        cls,
        grid: MapGrid,
        window: TileWindow,
        band_hz: tuple[float, float] | None,
        activity: Activity,
        history: np.ndarray,
        triggers: np.ndarray,
    ) -> "Tile":
        """`activity` and `history` hold just the rows and channels of the window."""
        distance_m = grid.layout.distance_m[window.channels.start : window.channels.stop]
        layout = replace(grid.layout, distance_m=distance_m)
        return cls(window, layout, band_hz, *grid.times_ns(window.rows), activity, history, triggers)
