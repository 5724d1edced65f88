"""The cable and its gauges as a linear Gaussian model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cablescale.model.cable import Cable
from cablescale.model.gauge import gauge_weights
from cablescale.model.stepping import Scheme, discretise

# The pull of the cable beyond a cut is unknown, so it counts as noise on the last node.
OPEN_END_NOISE = 1000.0


class StateSpace(NamedTuple):
    """x[k+1] = A x[k] + B w[k] and y[k] = C x[k] + noise. Every matrix is made of banded blocks."""

    transition: sparse.csr_array  # A
    forcing: sparse.csr_array  # B
    observation: sparse.csr_array  # C
    force_variance: np.ndarray  # of w, for each moving node
    noise_variance: float  # r

    @property
    def process_covariance(self) -> sparse.csr_array:
        """(n_states, n_states): Q = B diag(var w) B^T."""
        return self.forcing @ sparse.diags_array(self.force_variance) @ self.forcing.T


def state_space(
    cable: Cable,
    channel_m: np.ndarray,
    gauge_m: float,
    step_s: float,
    q: float,
    r: float,
    *,
    is_rate: bool = False,
    scheme: Scheme = "semi-implicit",
) -> StateSpace:
    """The model of a cable that is sampled every `step_s`. Its state is the cells' strains, then the nodes' velocities.

    With W the gauge weights and G the cable's gradient, C is [W, 0] for strain and [0, W G] for strain rate.

    Parameters
    ----------
    channel_m : (n_channels,) the centres of the gauges, anywhere on the cable.
    q : the variance of w on each node, in (N/m)^2.
    r : the variance of a channel's noise, in strain^2, or (strain/s)^2 if `is_rate`.
    """
    gauges = gauge_weights(channel_m - cable.start_m, gauge_m, cable.cell_m, cable.cells)
    rates = gauges @ cable.gradient()
    blocks = [sparse.csr_array(gauges.shape), rates] if is_rate else [gauges, sparse.csr_array(rates.shape)]
    at_a_cut = np.isin(cable.moving_nodes, (0, cable.cells))
    step = discretise(cable, step_s, scheme)
    variance = q * np.where(at_a_cut, OPEN_END_NOISE, 1.0)
    return StateSpace(step.transition, step.forcing, sparse.hstack(blocks, format="csr"), variance, r)


def ambient_variance(cable: Cable, step_s: float, q: float) -> np.ndarray:
    """(n_states,) the steady variance of each state of a long cable under w alone.

    Damping takes out the energy that w feeds in, and equipartition shares it between motion and strain:

        var(velocity) = q step_s / (2 rho c),        var(strain) = var(velocity) rho / T
    """
    velocity = q * step_s / (2 * cable.density * cable.damping)
    return np.repeat([velocity / cable.speed_mps**2, velocity], [cable.cells, len(cable.moving_nodes)])
