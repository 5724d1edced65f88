import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as StatsmodelsFilter

from cablescale.filtering import held
from cablescale.filtering.exact import (
    Innovations,
    chi_square_threshold,
    correct,
    mean_statistic,
    mean_test,
    predict,
    run_filter,
)
from cablescale.model import reference
from cablescale.model.cable import Cable
from cablescale.model.statespace import ambient_variance, state_space


def filterpy_from_the_papers_equations():
    """Displacement and velocity, dense, with none of our matrices."""
    nodes, dx, dt = 40, 1000 / 41, 0.02
    one, zero = np.eye(nodes), np.zeros((nodes, nodes))
    second_difference = (np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * one) / dx**2
    forcing = dt * np.vstack([zero, one / 15])
    hats = np.eye(nodes + 2)[1:-1]
    after, before = (
        np.array([np.interp(np.arange(50, 1000, 100) + side, np.arange(nodes + 2) * dx, hat) for hat in hats]).T
        for side in (dx / 2, -dx / 2)
    )
    other = KalmanFilter(2 * nodes, 10)
    other.F = np.eye(2 * nodes) + dt * np.block([[zero, one], [40_000 / 15 * second_difference, -800 / 15 * one]])
    other.H = np.hstack([(after - before) / dx, np.zeros((10, nodes))])
    other.Q, other.R, other.P = 20 * forcing @ forcing.T, 0.05 * np.eye(10), np.eye(2 * nodes)
    return other


def test_the_reference_case_agrees_with_filterpy():
    measurements = reference.simulate_reference(seed=1, duration_s=12).measurements
    ours = run_filter(reference.reference_model(), measurements, reference.initial_covariance())
    other, values, statistic = filterpy_from_the_papers_equations(), [], []
    for measurement, covariance in zip(measurements, ours.covariance, strict=True):
        other.update(measurement)
        np.testing.assert_allclose(covariance, other.S, rtol=0, atol=1e-10)
        values.append(np.ravel(other.y))
        mean = np.mean(values[-25:], axis=0)
        statistic.append(25 * mean @ np.linalg.inv(other.S) @ mean)
        other.predict()
    np.testing.assert_allclose(ours.values, values, rtol=0, atol=1e-8)
    np.testing.assert_allclose(mean_test(ours, 25)[24:], statistic[24:], rtol=1e-8)


def open_cable(is_rate=False):
    cable = Cable(10, 4e5, 20, 0, 160, 16, (True, False))
    model = state_space(cable, np.linspace(12, 148, 13), 14, 0.01, 4e8, 0.01, is_rate=is_rate)
    rng = np.random.default_rng(2)
    measurements = rng.normal(size=(600, 13))
    measurements[40:170, 3] = measurements[301:333] = measurements[411, 7] = np.nan
    return model, measurements, np.diag(ambient_variance(cable, 0.01, 4e8))


@pytest.mark.parametrize("is_rate", [False, True])
def test_an_open_end_and_missing_values_agree_with_statsmodels(is_rate):
    model, measurements, covariance = open_cable(is_rate)
    other = StatsmodelsFilter(13, len(covariance), 16, tolerance=0)
    other.bind(measurements)
    other["transition"], other["selection"] = model.transition.toarray(), model.forcing.toarray()
    other["design"], other["obs_cov"] = model.observation.toarray(), 0.01 * np.eye(13)
    other["state_cov"] = np.diag(model.force_variance)
    other.initialize_known(np.zeros(len(covariance)), covariance)
    ours = run_filter(model, measurements, covariance)
    np.testing.assert_allclose(ours.values, other.filter().forecasts_error.T, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_the_false_alarm_probability_of_the_reference_case():
    """Windows that do not overlap are independent, so the count of alarms is binomial."""
    model, window = reference.reference_model(), reference.WINDOW
    runs = np.stack([reference.simulate_reference(seed, 20, load_n=0).measurements for seed in range(400)], axis=-1)
    # The gains do not depend on the data, so all the runs share one covariance recursion.
    covariance, noise = reference.initial_covariance(), model.process_covariance.toarray()
    states, innovations, statistics = np.zeros((len(covariance), 400)), [], []
    for measurements in runs:
        innovations.append(measurements - model.observation @ states)
        gain, spread, covariance = correct(model, covariance, np.ones(10, bool))
        states = model.transition @ (states + gain @ innovations[-1])
        covariance = predict(model, covariance, noise)
        if len(innovations) % window == 0:
            statistics.append(mean_statistic(np.mean(innovations[-window:], axis=0).T, spread, window))
    settled = np.ravel(statistics[10:])  # the cable starts at rest, and P0 = I does not know it
    assert chi_square_threshold(0.005346, 10) == pytest.approx(reference.GAMMA, abs=1e-3)
    low, high = stats.binom.interval(0.999, len(settled), 0.005346)
    assert low <= np.sum(settled > reference.GAMMA) <= high
    assert settled.mean() == pytest.approx(10, rel=0.03)


def streamed(model, measurements, covariance, rows):
    stream = held.HeldGainFilter(model, covariance)
    stretches = [s for first in range(0, len(measurements), rows) for s in stream.push(measurements[first:][:rows])]
    spreads = [stretch.covariance for stretch in stretches for _ in stretch.innovations]
    return Innovations(np.concatenate([stretch.innovations for stretch in stretches]), np.array(spreads))


def test_a_narrow_stream_is_the_exact_filter():
    case = open_cable()
    np.testing.assert_allclose(streamed(*case, rows=37).values, run_filter(*case).values, atol=1e-4)


def test_a_wide_stream_jumps_to_exact_covariances_for_any_split(monkeypatch):
    monkeypatch.setattr(held, "MAX_EXACT_STATES", 0)
    monkeypatch.setattr(held, "CONVERGED", 0)
    case = open_cable()
    exact, ours = run_filter(*case), streamed(*case, rows=600)
    renewed = np.flatnonzero(np.diff(ours.covariance, axis=0).any(axis=(1, 2))) + 1
    assert 50 < len(renewed) < 150
    np.testing.assert_allclose(ours.covariance[renewed], exact.covariance[renewed], rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(streamed(*case, rows=7).values, ours.values)


@pytest.mark.slow
def test_the_example_draws_the_figure_and_alarms_under_the_load(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["reference_case.py", str(tmp_path / "figure.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "reference_case.py"))
    before, during, _ = (int(line.split(":")[1].split("%")[0]) for line in capsys.readouterr().out.splitlines()[:3])
    assert before <= 3
    assert during >= 50
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
