"""How much a template's amplitude sways to and fro around a peak.

The templates cancel swell only as well as each channel's coupling is known. What is left of it sways for minutes,
where a load steps once, so a peak of the mean is judged against the sway of its own channel.
"""

import numpy as np

from cablescale.detection.noise import DURATIONS
from cablescale.filtering.lanes import compiled

PROBE_SCALE = 2
PROBE = DURATIONS[PROBE_SCALE]  # frames: well under a period of swell
REACH = 96  # frames to each side of a window
LEAST_CHANGES = 16
TOLERANCE = 1.4  # times the calibrated spread; the estimate itself is good to a fifth
PLAIN = (7.0, 10.0)  # a peak this far above the sway is an event, and the sway its own ringing
RISING = 3.0  # the most that sway after a peak can take from it: swell rises slowly
CAUTION = 1.5  # on the excess variance, which the tolerance understates


@compiled
def measure_sway(amplitudes: np.ndarray, weight: np.ndarray, peaks: np.ndarray, duration: int) -> np.ndarray:
    """For each peak (template, column, window start), the spread of means over `PROBE` frames; 0 if unknown.

    Row 0 is from the frames before the peak, and row 1 from both sides. It is taken from the median change between
    successive means, which a few steps do not move.
    """
    sway, changes = np.zeros((2, len(peaks))), np.empty(4 * REACH // PROBE + 1)
    for index in range(len(peaks)):
        template, c, start = peaks[index, 0], peaks[index, 1], peaks[index, 2]
        count = 0
        for row in range(2):
            side = start + duration + PROBE if row else start - PROBE - REACH
            for first in range(max(0, side), min(side + REACH, len(weight)) - 2 * PROBE + 1, PROBE // 2):
                change, tested = 0.0, True
                for frame in range(first, first + PROBE):
                    change += amplitudes[template, frame + PROBE, c] - amplitudes[template, frame, c]
                    tested &= min(weight[frame, c], weight[frame + PROBE, c]) > 0.5
                place = count
                while tested and place and changes[place - 1] > abs(change):
                    changes[place], place = changes[place - 1], place - 1
                changes[place], count = abs(change), count + tested
            if count >= LEAST_CHANGES:
                sway[row, index] = 1.4826 * changes[count // 2] / PROBE / 2**0.5
    return sway


def discounted(z: np.ndarray, sway: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Deviates with the sway allowed for, given the calibrated spread of means over `PROBE` frames."""
    before, around = np.sqrt(1 + CAUTION * np.maximum(0, (sway / spread) ** 2 - TOLERANCE**2))
    lowered = z / np.minimum(around, np.maximum(before, RISING))
    return lowered + (z - lowered) * np.interp(lowered, PLAIN, (0, 1))
