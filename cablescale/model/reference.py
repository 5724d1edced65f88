"""The paper's reference case: 1 km between anchors, 10 channels, and a load at the centre from 5 to 10 s."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cablescale.model.cable import Cable
from cablescale.model.statespace import StateSpace, state_space

CABLE = Cable(density=15, tension=40_000, damping=800, start_m=0, end_m=1000, cells=41)
STEP_S = 0.02
Q = 20.0  # the variance of the force on each node, in (N/m)^2
R = 0.05  # the variance of a channel's noise
GAMMA = 25.0
LOAD_M = 500.0
LOAD_S = (5.0, 10.0)

# The paper leaves these open.
CHANNEL_M = np.arange(50.0, 1000, 100)
GAUGE_M = CABLE.cell_m
WINDOW = 25
LOAD_N = 1e5 * CABLE.cell_m


class Recording(NamedTuple):
    time_s: np.ndarray
    displacement: np.ndarray  # (time, node)
    measurements: np.ndarray  # (time, channel)


def reference_model() -> StateSpace:
    return state_space(CABLE, CHANNEL_M, GAUGE_M, STEP_S, Q, R, scheme="euler")


def initial_covariance() -> np.ndarray:
    """The paper's P0 = I, which is for displacement and velocity, in terms of strain and velocity."""
    gradient = CABLE.gradient().toarray()
    return linalg.block_diag(gradient @ gradient.T, np.eye(gradient.shape[1]))


def simulate_reference(seed: int, duration_s: float = 20.0, load_n: float = LOAD_N) -> Recording:
    """Run the model itself, from rest."""
    model = reference_model()
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(duration_s / STEP_S)) * STEP_S
    force = rng.normal(0, np.sqrt(Q), (len(time_s), len(CABLE.node_m)))
    force[(time_s >= LOAD_S[0]) & (time_s < LOAD_S[1])] += load_n * CABLE.point_load(LOAD_M)
    states = np.zeros((len(time_s), model.transition.shape[0]))
    for k, push in enumerate(force[:-1] @ model.forcing.T):
        states[k + 1] = model.transition @ states[k] + push
    measurements = states @ model.observation.T + rng.normal(0, np.sqrt(R), (len(time_s), len(CHANNEL_M)))
    return Recording(time_s, np.cumsum(states[:, : CABLE.cells - 1], axis=1) * CABLE.cell_m, measurements)
