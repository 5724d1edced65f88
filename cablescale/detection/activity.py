"""The activity map: what pass 1 keeps of every cell, which is about a second of one channel."""

from typing import NamedTuple

import numpy as np

LAYERS = ("single", "stack")  # a channel alone, and summed with its neighbours before squaring
# Codes under `LOWEST` are no energies: the cell was not examined, and with `DOWN` that is because it held no data.
UNEXAMINED = 0
DOWN = 1
LOWEST = 2
DB_PER_CODE = 0.5
MOST_DOF = 512  # the noise of more samples is under half a code, so the error of rounding would not average away
ZERO_DB_CODE = 80  # the whitened noise of the calibration, summed over all bands, is about 0 dB

ENERGY_OF_CODE = (10 ** ((np.arange(256) - ZERO_DB_CODE) * DB_PER_CODE / 10)).astype(np.float32)
ENERGY_OF_CODE[:LOWEST] = 0


class Activity(NamedTuple):
    """A rectangle of the map. Bands run from the highest frequency down."""

    energy: np.ndarray  # (layer, band, row, channel) uint8, of the whitened innovations
    # (template, row, channel) float16: how much each template's amplitude in the mean innovation grew in the cell.
    # Changes, unlike levels, do not depend on where a filter was started. 0 where unknown.
    change: np.ndarray

    @classmethod
    def blank(cls, bands: int, templates: int, rows: int, channels: int) -> "Activity":
        energy = np.full((len(LAYERS), bands, rows, channels), UNEXAMINED, np.uint8)
        return cls(energy, np.zeros((templates, rows, channels), np.float16))

    def part(self, rows: slice, channels: slice) -> "Activity":
        """A view."""
        return Activity(self.energy[..., rows, channels], self.change[..., rows, channels])

    def paste(self, other: "Activity", row: int, channel: int) -> None:
        """Copy in as much of `other` as fits, with its first cell at (`row`, `channel`), which may be negative."""
        top = max(row, 0)
        left = max(channel, 0)
        bottom = min(row + other.energy.shape[2], self.energy.shape[2])
        right = min(channel + other.energy.shape[3], self.energy.shape[3])
        if top < bottom and left < right:
            source = other.part(slice(top - row, bottom - row), slice(left - channel, right - channel))
            target = self.part(slice(top, bottom), slice(left, right))
            target.energy[...] = source.energy
            target.change[...] = source.change


def encode(energy: np.ndarray) -> np.ndarray:
    """code = ZERO_DB_CODE + 10 log10(energy) / DB_PER_CODE, rounded and kept within LOWEST to 255."""
    codes = np.log(np.maximum(energy, ENERGY_OF_CODE[LOWEST]))
    codes *= np.float32(10 / np.log(10) / DB_PER_CODE)
    codes += np.float32(ZERO_DB_CODE + 0.5)
    return np.minimum(codes, 255, out=codes).astype(np.uint8)


def decode(codes: np.ndarray) -> np.ndarray:
    """Energies as float32, with 0 for what was not examined."""
    return ENERGY_OF_CODE.take(codes)
