"""The paper's filter for one segment of an archive, from the given parameters."""

from typing import cast

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions
from cablescale.errors import CablescaleError
from cablescale.model.cable import Cable
from cablescale.model.statespace import StateSpace, ambient_variance, state_space
from cablescale.model.stepping import Scheme

MAX_FINE_CELLS = 128
MAX_CELLS = 1200


def paper_model(layout: Layout, ends: tuple[bool, bool], options: DetectorOptions) -> tuple[StateSpace, np.ndarray]:
    """The model, in the archive's units, and the covariance of its first state.

    `layout` holds the segment's own channels, and `ends` says which of its two ends are ends of the cable.
    """
    test = options.paper
    if test is None or options.density is None or options.tension is None:
        raise CablescaleError("The paper's test needs the density, the tension, and c, q, r, M and alpha.")
    if test.damping <= 0:
        raise CablescaleError("The paper's test needs a damping above 0, or the cable's motion grows without end.")
    channel_m = layout.distance_m
    reach_m = max(layout.spacing_m, layout.gauge_m) / 2
    start_m = channel_m[0] - reach_m
    end_m = channel_m[-1] + reach_m
    cells = max(2, round((end_m - start_m) / _cell_m(layout, all(ends))))
    if cells > MAX_CELLS:
        raise CablescaleError(
            f"A segment of {cells} grid cells is too long for the paper's dense filter, whose limit is {MAX_CELLS}. "
            f"Use --segment-length {256 * layout.spacing_m:g} or less."
        )
    fixed = ends if options.anchored else (False, False)
    cable = Cable(options.density, options.tension, test.damping, start_m, end_m, cells, fixed)
    step_s = 1 / layout.rate_hz
    to_strain = layout.to_strain or 1.0
    q = test.q / to_strain**2
    scheme = cast(Scheme, test.scheme)
    model = state_space(cable, channel_m, layout.gauge_m, step_s, q, test.r, is_rate=layout.is_rate, scheme=scheme)
    # The paper's P0 = I would be 18 orders of magnitude above real strain.
    variance = ambient_variance(cable, step_s, q)
    variance[:cells] += 0 if layout.is_rate else test.r
    return model, np.diag(variance)


def _cell_m(layout: Layout, whole_cable: bool) -> float:
    """One cell a channel; on a short cable with sparse gauges, like the paper's own, one cell a gauge."""
    fine_m = min(layout.gauge_m, layout.spacing_m)
    return fine_m if whole_cable and np.ptp(layout.distance_m) <= MAX_FINE_CELLS * fine_m else layout.spacing_m
