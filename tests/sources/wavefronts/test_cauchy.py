import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from cablescale.sources.wavefronts.cauchy import fit_cauchy

TIME_S = np.linspace(0, 4, 30)


def decay(parameters):
    return parameters[0] * np.exp(-parameters[1] * TIME_S)


def slopes(parameters):
    return np.column_stack([decay(parameters) / parameters[0], -TIME_S * decay(parameters)])


@pytest.mark.parametrize("seed", range(4))
def test_outliers_are_discounted_as_by_scipy(seed):
    measured = decay([100, 0.7]) + np.random.default_rng(seed).standard_normal(len(TIME_S))
    measured[::7] += 60
    start = np.array([40.0, 2.0])
    ours = fit_cauchy(lambda each: decay(each) - measured, slopes, start, np.array([30, 1]))
    theirs = least_squares(lambda each: decay(each) - measured, [100, 0.7], slopes, loss="cauchy")
    assert_allclose(ours.parameters, theirs.x, rtol=2e-3)
    assert ours.loss == pytest.approx(2 * theirs.cost, rel=1e-3)


def test_a_parameter_that_the_data_do_not_tell_stays_at_its_start():
    jacobian = np.array([[1.0, 0.0]] * 3)
    fit = fit_cauchy(lambda each: jacobian @ each - 5, lambda _: jacobian, np.array([0.0, 7.0]), np.ones(2))
    assert_allclose(fit.parameters, [5, 7])
