"""The rows of the array in which the kernel keeps what it knows of each channel."""

from cablescale.filtering.design import AR_ORDER, MAX_SECTIONS, REFINING_ORDER, SPATIAL_REACH

# Those up to `PREVIOUS` are set once.
INVERSE_SCALE, FOLLOW, AR_GAIN, AR = range(4)
SPATIAL = AR + AR_ORDER
PREVIOUS = SPATIAL + 2 * SPATIAL_REACH + 1
OFFSET, REPEATS, ABSENCE, LIMITED, SLEW_LIMIT, STRAIN, CHANGE, UPDATED, INNOVATION = range(PREVIOUS + 1, PREVIOUS + 10)
BIAS, SMOOTH, SMOOTHER, CLIP_LIMIT, HISTORY = range(INNOVATION + 1, INNOVATION + 6)
SECTIONS = HISTORY + AR_ORDER
NOISE = SECTIONS + 2 * MAX_SECTIONS  # this and `QUANTUM` are set once too
QUANTUM, FILL_RUN, OCTAVES = range(NOISE + 1, NOISE + 4)

# Within each level of the octaves: the half-band filter, a value that waits for its partner, and the refining filter.
HALF_BAND = 0
WAITING = 4
REFINING = 5
REFINED_HISTORY = REFINING + 1 + REFINING_ORDER
LEVEL_ROWS = REFINED_HISTORY + REFINING_ORDER
