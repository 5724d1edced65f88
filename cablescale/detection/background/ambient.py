"""What the whole cable shares: wind, rain and the laser lift every channel, gently and not by much."""

import numpy as np

from cablescale.core.robust import nanquantile
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import LOWEST, decode

GROUPS = 16  # of channels, whose means are compared along the cable
ALLOWANCE = (2, 3)  # for each layer, times the shared rise, which channels take up unevenly


def group_sums(values: np.ndarray) -> np.ndarray:
    """(..., group) float32 sums of `values` (..., channel). Channels that fill no group are left out."""
    per_group = _per_group(values)
    stop = values.shape[-1] // per_group * per_group
    groups = values[..., :stop].reshape(*values.shape[:-1], -1, per_group)
    return np.einsum("...c->...", groups.astype(np.float32, copy=False))


def _per_group(values: np.ndarray) -> int:
    return max(1, values.shape[-1] // GROUPS)


def ambient_rise(ratio: np.ndarray, row_s: float, layer: int, known: np.ndarray | None = None) -> np.ndarray:
    """CFAR in space. (..., row, 1): the factor that lifts the background of `ratio` (..., row, channel).

        1 + ALLOWANCE[layer] (shared - 1)

    `shared` is a low quantile along the cable, as far as that is under `ambient_db` and rises no faster than
    `ambient_db_per_s`. Rows last `row_s`.

    If some cells are left out, `ratio` is 0 in those, and `known` is the `group_sums` of the mask of the others.
    """
    with np.errstate(invalid="ignore"):
        means = group_sums(ratio) / (_per_group(ratio) if known is None else known)
    shared = np.nan_to_num(nanquantile(means, TUNING.ambient_quantile, -1), nan=1)
    shared_db = 10 * np.log10(shared.clip(1, 10 ** (TUNING.ambient_db / 10)))
    # The highest curve under it that rises no faster than allowed.
    allowed = TUNING.ambient_db_per_s * row_s * np.arange(shared_db.shape[-1])
    gentle_db = np.minimum.accumulate(shared_db - allowed, axis=-1) + allowed
    return (1 + ALLOWANCE[layer] * (10 ** (gentle_db / 10) - 1)).astype(np.float32)[..., None]


def absorbed(quiet: np.ndarray, history: np.ndarray) -> np.ndarray:
    """(layer, band, channel): a tile's `quiet` level over that of the last hours, beyond what the cable shares.

    An event that fills a tile is that tile's quiet level. This is what it took in. `history` is as in `Tile`.
    """
    if not len(history):
        return np.ones_like(quiet)
    known = history >= LOWEST
    levels = np.sort(np.where(known, history, 255), axis=0)
    rank = (TUNING.quiet_quantile * np.maximum(np.count_nonzero(known, axis=0) - 1, 0)).astype(int)
    earlier = decode(np.take_along_axis(levels, rank[None], 0)[0])
    ratio = np.maximum(quiet / earlier, 1)
    shared = nanquantile(ratio, TUNING.ambient_quantile, 2).clip(max=10 ** (TUNING.ambient_db / 10))
    ratio /= shared[:, :, None]
    return np.where(ratio > 10 ** (TUNING.least_rise_db / 10), ratio, np.float32(1))
