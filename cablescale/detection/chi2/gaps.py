"""What the paper's test cannot examine: missing samples, and channels that stand still."""

import numpy as np
from scipy import ndimage

from cablescale.core.rectangles import join_channels

FLAT_SAMPLES = 64  # this many equal values in a row are no measurement


def without_flat_runs(values: np.ndarray) -> np.ndarray:
    """A copy with NaN for each flat run. The FLAT_SAMPLES rows at either end lack the context to be sure."""
    values = values.copy()
    repeats = values[1:] == values[:-1]
    if repeats.any():
        flat = ndimage.grey_opening(repeats, size=(FLAT_SAMPLES - 1, 1), mode="constant")
        values[1:][flat] = np.nan
        values[:-1][flat] = np.nan
    return values


class Outages:
    """Collects a (time, channel) mask, block by block, as rectangles."""

    def __init__(self, channels: int) -> None:
        self._since = np.full(channels, -1)  # the first sample of the outage under way, if there is one
        self._ended: list[tuple[int, int, int]] = []  # first sample, stop sample, channel
        self._samples = 0

    def push(self, out: np.ndarray) -> None:
        changes = out != np.concatenate([self._since[None] >= 0, out[:-1]])
        for row, channel in zip(*np.nonzero(changes), strict=True):
            if not out[row, channel]:
                self._ended.append((int(self._since[channel]), int(self._samples + row), int(channel)))
            self._since[channel] = self._samples + row if out[row, channel] else -1
        self._samples += len(out)

    def rectangles(self) -> list[tuple[int, int, int, int]]:
        """(first sample, stop sample, first channel, last channel)."""
        lasting = [(int(since), self._samples, channel) for channel, since in enumerate(self._since) if since >= 0]
        return join_channels(np.array(self._ended + lasting))
