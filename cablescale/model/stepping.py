"""One sample of the cable's motion as sparse matrices: x[k+1] = transition x[k] + forcing w[k]."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from cablescale.errors import CablescaleError
from cablescale.model.cable import Cable

Scheme = Literal["semi-implicit", "euler"]

COURANT = 0.9  # cells that a wave may cross in one sub-step; the scheme is stable up to 1
MAX_SUBSTEPS = 1000


class Step(NamedTuple):
    transition: sparse.csr_array  # (n_states, n_states)
    forcing: sparse.csr_array  # (n_states, n_moving_nodes), for w in N/m


def discretise(cable: Cable, step_s: float, scheme: Scheme = "semi-implicit") -> Step:
    """The semi-implicit scheme takes the sub-steps it needs. Forward Euler takes one, or is refused."""
    if scheme == "euler":
        _refuse_unstable_euler(cable, step_s)
        return _euler(cable, step_s)
    count = int(np.ceil(step_s * cable.speed_mps / (COURANT * cable.cell_m)))
    if count > MAX_SUBSTEPS:
        raise CablescaleError(
            f"Waves at sqrt(T/rho) = {cable.speed_mps:.3g} m/s cross {count * COURANT:.0f} grid cells in one sample. "
            f"Check the tension and density, or use a step of {_rounded_down(step_s * MAX_SUBSTEPS / count):g} s."
        )
    substep = _semi_implicit(cable, step_s / count)
    step = substep
    for _ in range(count - 1):
        step = Step(substep.transition @ step.transition, substep.transition @ step.forcing + substep.forcing)
    return step


def largest_euler_step(cable: Cable) -> float:
    """The step at which forward Euler's spectral radius reaches 1.

    A mode of stiffness s has the poles z^2 - (2 - g h) z + (1 - g h + s h^2), with g = c/rho. They lie in the unit
    circle when s h < g, which binds for the fastest mode, and s h^2 - 2 g h + 4 > 0, which binds for the slowest.
    """
    slowest, fastest = cable.stiffness_range()
    decay = cable.decay_per_s
    discriminant = decay**2 - 4 * slowest
    overdamped_limit = 4 / (decay + np.sqrt(discriminant)) if discriminant > 0 else np.inf
    return float(min(decay / fastest, overdamped_limit))


def _refuse_unstable_euler(cable: Cable, step_s: float) -> None:
    limit_s = largest_euler_step(cable)
    if step_s >= limit_s:
        shorter = f"a step of {_rounded_down(limit_s):g} s or less, or " if limit_s > 0 else ""
        raise CablescaleError(
            f"Forward Euler is unstable for this cable at a step of {step_s:g} s. "
            f"Use {shorter}the semi-implicit scheme, which is the default."
        )


def _rounded_down(value: float) -> float:
    """To three digits, and strictly below the value, so that a step that a message advises is stable."""
    digit = 10 ** (np.floor(np.log10(value)) - 2)
    return float((np.ceil(value / digit * (1 - 1e-9)) - 1) * digit)


def _euler(cable: Cable, step_s: float) -> Step:
    """Forward Euler. With e the strains, v the velocities, G the gradient and h the step:

    e' = e + h G v
    v' = v + h (w - T G^T e - c v) / rho
    """
    gradient = cable.gradient()
    cells, nodes = map(sparse.eye_array, gradient.shape)
    pull = -step_s * cable.speed_mps**2 * gradient.T
    transition = sparse.block_array([[cells, step_s * gradient], [pull, (1 - cable.decay_per_s * step_s) * nodes]])
    forcing = sparse.vstack([sparse.csr_array(gradient.shape), nodes * step_s / cable.density])
    return Step(transition.tocsr(), forcing.tocsr())


def _semi_implicit(cable: Cable, step_s: float) -> Step:
    """Velocity first, with the damping integrated exactly; then strain, from the new velocity.

    With e the strains, v the velocities, G the gradient, h the step and g = c / rho:

        v' = exp(-g h) v + (1 - exp(-g h)) / g  (w - T G^T e) / rho
        e' = e + h G v'
    """
    gradient = cable.gradient()
    cells, nodes = map(sparse.eye_array, gradient.shape)
    keep = np.exp(-cable.decay_per_s * step_s)
    push_s = -np.expm1(-cable.decay_per_s * step_s) / cable.decay_per_s if cable.damping else step_s
    accelerate = sparse.block_array([[cells, None], [-push_s * cable.speed_mps**2 * gradient.T, keep * nodes]])
    stretch = sparse.block_array([[cells, step_s * gradient], [None, nodes]])
    forcing = sparse.vstack([step_s * gradient, nodes]) * (push_s / cable.density)
    return Step((stretch @ accelerate).tocsr(), forcing.tocsr())
