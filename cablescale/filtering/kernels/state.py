"""The rows of the arrays in which the kernel keeps what it knows of each channel.

The first stages keep a padded row for each thing, since the Kalman filter looks along the cable. The whitening and the
octaves keep a sheet (row, lane) for each group of 16 channels, which lies in one piece and so is fetched ahead.
"""

from cablescale.filtering.design import AR_ORDER, MAX_SECTIONS, REFINING_ORDER, SPATIAL_REACH

# The padded rows. Those up to `PREVIOUS` are set once.
INVERSE_SCALE, FOLLOW, NOISE, QUANTUM, PREVIOUS = range(5)
OFFSET, REPEATS, ABSENCE, LIMITED, SLEW_LIMIT, FILL_RUN = range(PREVIOUS + 1, PREVIOUS + 7)
STRAIN, CHANGE, UPDATED, INNOVATION, ROWS = range(FILL_RUN + 1, FILL_RUN + 6)

# The rows of a sheet, in the order of their use.
HISTORY = 0
BIAS, SMOOTH, SMOOTHER, AR_GAIN, AR = range(AR_ORDER, AR_ORDER + 5)
CLIP_LIMIT = AR + AR_ORDER
SPATIAL = CLIP_LIMIT + 1
SECTIONS = SPATIAL + 2 * SPATIAL_REACH + 1
OCTAVES = SECTIONS + 2 * MAX_SECTIONS

# Within each level of the octaves: the half-band filter, a value that waits for its partner, and the refining filter.
HALF_BAND = 0
WAITING = 4
REFINING = 5
REFINED_HISTORY = REFINING + 1 + REFINING_ORDER
LEVEL_ROWS = REFINED_HISTORY + REFINING_ORDER
