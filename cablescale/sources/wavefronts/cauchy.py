"""A small non-linear fit that discounts outliers.

scipy.optimize takes each worker longer to import than a passage takes to fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_TRIALS = 60
_TOLERANCE = 1e-4  # of the loss
_FIRST_DAMPING = 1e-2  # in squared misfits, for a step of one `scale`
_LEAST_DAMPING = 1e-8  # the same. It holds a parameter that the data do not tell
_DAMPING_FACTOR = 5.0

Function = Callable[[np.ndarray], np.ndarray]


class CauchyFit(NamedTuple):
    parameters: np.ndarray
    misfits: np.ndarray  # in standard errors

    @property
    def loss(self) -> float:
        return float(np.log1p(self.misfits**2).sum())


def fit_cauchy(misfits: Function, jacobian: Function, start: np.ndarray, scale: np.ndarray) -> CauchyFit:
    """Minimise the sum of log(1 + e^2), by Levenberg-Marquardt steps on iteratively reweighted least squares:

        (J' W J + damping / scale^2) step = -J' W e,        W = 1 / (1 + e^2)

    Parameters
    ----------
    misfits : (n_parameters,) -> (n_data,) e.
    jacobian : (n_parameters,) -> (n_data, n_parameters) J.
    start : (n_parameters,)
    scale : (n_parameters,) changes of the parameters that are about as large as each other.
    """
    fit = CauchyFit(start, misfits(start))
    slopes = jacobian(start)
    damping = _FIRST_DAMPING
    for _ in range(_MOST_TRIALS):
        weighted = slopes.T / (1 + fit.misfits**2)
        step = np.linalg.solve(weighted @ slopes + np.diag(damping / scale**2), -weighted @ fit.misfits)
        trial = CauchyFit(fit.parameters + step, misfits(fit.parameters + step))
        gain = fit.loss - trial.loss
        if gain < 0:
            damping *= _DAMPING_FACTOR
            continue
        fit = trial
        if gain <= _TOLERANCE * fit.loss:
            break
        slopes = jacobian(fit.parameters)
        damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
    return fit
