"""A gap of a few zeros that was filtered over, in data whose channels each have an offset.

Noise shows throughout such a gap, so the kernel cannot tell it. It leaves the filter's own pulse on all channels at
once, each as large as that channel's offset. No wave does that: neighbouring channels feel much the same of it.
"""

import numpy as np

from cablescale.core.robust import nanmedian

# Sizes are of the largest squared change between samples in a frame.
PROBE_CHANNELS = 16  # that are searched for a pulse. All channels are then looked at in its frames
FEWEST_CHANNELS = 24  # for the medians along the cable to mean something
OVER_AROUND = 30.0  # the size of a pulse, over that of the frames around it
AROUND_FRAMES = 3  # to each side, by when a pulse has died away
UNRELATED = 1.0  # the median |ln ratio| of neighbours' sizes. Random offsets give 1.76, and a burst of noise 0.4
THERE_AND_BACK = 1.5  # the summed squared changes over the size: 1 for a step, and 2 or more for a pulse


def find_offset_pulses(largest: np.ndarray, energy: np.ndarray, good: np.ndarray) -> list[int]:
    """The frames that hold one.

    largest, energy : (frame, channel) the greatest and the summed squared change between samples.
    good : (channel) usable according to the calibration.
    """
    channels = np.flatnonzero(good)
    if len(channels) < FEWEST_CHANNELS:
        return []
    reach = AROUND_FRAMES
    probe = largest[:, channels[len(channels) // 2 :][:PROBE_CHANNELS]].sum(1)
    around = np.maximum(probe[: -2 * reach], probe[2 * reach :])
    frames = reach + np.flatnonzero((probe[reach:-reach] > OVER_AROUND * around) & (around > 0))
    near = {int(frame): slice(frame - reach, frame + reach + 1) for frame in frames}
    return [frame for frame, rows in near.items() if _is_pulse(largest[rows, channels], energy[rows, channels])]


def _is_pulse(largest: np.ndarray, energy: np.ndarray) -> bool:
    """Of the middle one of some frames (frame, channel)."""
    size = largest[AROUND_FRAMES]
    is_loud = size > OVER_AROUND * np.maximum(largest[0], largest[-1])
    if min(half.mean() for half in np.array_split(is_loud, 2)) <= 0.5:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        unlike = nanmedian(abs(np.diff(np.log(size))))
        spread = nanmedian(energy.sum(0) / largest.max(0))
    return bool(unlike > UNRELATED and spread > THERE_AND_BACK)
