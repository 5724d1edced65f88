"""Pass 2: everything that stands out in one tile, down to a floor far under any usual threshold."""

import numpy as np

from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.detection.tile import Tile


def search_tile(tile: Tile) -> np.ndarray:
    return np.zeros(0, DETECTION_DTYPE)
