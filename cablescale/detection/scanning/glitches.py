"""The glitch veto: faults of the instrument, told from events by the raw changes between samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING

MOST_SPIKES = 50  # in a span; more are the heavy tail of the noise
USUAL_FRAMES = 48  # behind each channel's usual level
AROUND_SAMPLES = 32  # that a sudden change outweighs together, which loud noise does not do by chance
FEWEST_JUMPING = 4  # channels, for a common jump
USUAL_LARGEST_SIGMAS = 2.5  # the largest of a frame's changes in Gaussian noise


class CommonJumps(NamedTuple):
    """Each is (jump)."""

    frames: np.ndarray
    sigmas: np.ndarray  # the median over the channels


class GaugeFaults(NamedTuple):
    """Each is (fault)."""

    frames: np.ndarray
    channels: np.ndarray
    sizes: np.ndarray
    is_step: np.ndarray  # otherwise a spike

    def take(self, chosen: np.ndarray) -> "GaugeFaults":
        return GaugeFaults(*(values[chosen] for values in self))


class Glitches:
    """`largest` and `energy` are the greatest and the summed squared change in each (frame, channel).

    A candidate is a frame of one channel, and has two measures:

        size  = largest / the channel's median of `largest`
        share = largest / the energy added around it: 1 for a step, 0.5 for a spike, little for a wave
    """

    def __init__(self, largest: np.ndarray, energy: np.ndarray, frame_samples: int) -> None:
        self._frames_around = max(1, AROUND_SAMPLES // frame_samples)
        self._largest = largest
        self._energy = energy
        self._usual_energy = _usual(energy)
        self._usual_largest = _usual(largest)
        # Everything below starts from these few, so a calm span is looked through once.
        jumps = np.flatnonzero(largest > TUNING.common_jump_size * self._usual_largest)
        self._frames, self._channels = np.divmod(jumps, largest.shape[1])
        self._size = self._size_at(self._frames, self._channels)
        self._share = self._share_of_one_change()

    def common_jumps(self, good: np.ndarray) -> CommonJumps:
        """The frames in which most of the `good` channels jump at once."""
        counts = np.bincount(self._frames[self._share > TUNING.sudden_share])
        frames = np.flatnonzero((counts >= FEWEST_JUMPING) & (counts > good.sum() / 2))
        sizes = self._largest[frames] / self._usual_largest
        return CommonJumps(frames, USUAL_LARGEST_SIGMAS * np.sqrt(np.median(sizes[:, good], 1)))

    def gauge_faults(self, gauge_channels: int) -> GaugeFaults:
        """The steps and huge spikes that the channels a gauge away do not share."""
        alone = self._size > TUNING.step_over_neighbours * self._beside(self._size_at, gauge_channels)
        is_step = alone & (self._size > TUNING.step_size) & (self._share > TUNING.one_way_share)
        is_spike = alone & (self._size > TUNING.spike_size) & (self._share > TUNING.sudden_share)
        spikes = np.flatnonzero(is_spike)
        largest_first = spikes[np.argsort(-self._size[spikes], kind="stable")]
        chosen = np.union1d(np.flatnonzero(is_step), largest_first[:MOST_SPIKES])
        return GaugeFaults(self._frames, self._channels, self._size, is_step).take(chosen)

    def lone_bursts(self) -> tuple[np.ndarray, np.ndarray]:
        """Frames and channels that are far louder than usual, while their neighbours are not."""
        own = self._added(self._frames, self._channels)
        chosen = own > TUNING.lone_ratio * np.maximum(self._beside(self._added, 1), 1)
        return self._frames[chosen], self._channels[chosen]

    def _beside(self, measure: Callable[[np.ndarray, np.ndarray], np.ndarray], channels: int) -> np.ndarray:
        """The most so many `channels` to either side. One frame may be so few samples that it is quiet by chance."""
        reach = max(1, self._frames_around // 2)
        frames = [(self._frames + side).clip(0, len(self._largest) - 1) for side in range(-reach, reach + 1)]
        return np.max([measure(at, self._channels + side) for at in frames for side in (-channels, channels)], axis=0)

    def _size_at(self, frames: np.ndarray, channels: np.ndarray) -> np.ndarray:
        inside = channels.clip(0, self._largest.shape[1] - 1)
        return np.where(inside == channels, self._largest[frames, inside] / self._usual_largest[inside], 0)

    def _added(self, frames: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """The energy beyond the usual one, in multiples of that; 0 outside the span and the segment."""
        row = frames.clip(0, len(self._energy) - 1)
        column = channels.clip(0, self._energy.shape[1] - 1)
        added = np.maximum(self._energy[row, column] / self._usual_energy[column] - 1, 0)
        return np.where((row == frames) & (column == channels), added, 0)

    def _share_of_one_change(self) -> np.ndarray:
        """Of the energy added to a frame and the two beside it, since a spike may straddle two.

        A change that does not outweigh what the frames around it hold has no share.
        """
        around = [self._added(self._frames + side, self._channels) for side in (-3, -2, -1, 0, 1, 2, 3)]
        lasting = np.median([*around[:2], *around[-2:]], axis=0)  # as on a channel that fades
        away = np.arange(2, 2 + max(2, self._frames_around))[:, None]
        sides = [self._added(self._frames + way * away, self._channels).mean(0) for way in (-1, 1)]
        one_side = self._frames_around * np.maximum(*sides)  # as where a burst begins or ends
        added = sum(around[2:5]) - 3 * lasting
        largest = self._largest[self._frames, self._channels] / self._usual_energy[self._channels]
        return np.where(largest > one_side, largest / np.maximum(added, largest), 0)


def _usual(values: np.ndarray) -> np.ndarray:
    """(frame, channel) -> (channel): the median of some positive values; inf if there are none."""
    sample = values[:: 1 + len(values) // USUAL_FRAMES]
    usual = nanmedian(np.where(sample > 0, sample, np.nan), 0)
    return np.where(usual > 0, usual, np.inf)
