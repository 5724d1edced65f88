"""The exact filter as a stream, at a cost that a long cable can bear.

The covariance recursion is cubic in the width, and an overdamped cable takes 100,000 samples to converge. So a wide
filter holds each gain for a quarter of the time it has run, and carries the covariance across that stretch in one
exact jump. A narrow one recomputes it at every sample. Both freeze the gain once it stops changing.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.filtering.exact import correct, predict
from cablescale.model.statespace import StateSpace

MAX_EXACT_STATES = 160
GAINS_PER_DOUBLING = 4
CONVERGED = 1e-7  # relative change of the gain in one sample


class Stretch(NamedTuple):
    innovations: np.ndarray  # (time, channel), NaN where the measurement is
    covariance: np.ndarray  # S, the same for the whole stretch


class _Jump(NamedTuple):
    """P -> noise + transition P (I + information P)^-1 transition': the recursion over several samples."""

    samples: int
    transition: np.ndarray
    information: np.ndarray
    noise: np.ndarray

    def __call__(self, covariance: np.ndarray) -> np.ndarray:
        corrected = np.linalg.solve(np.eye(len(covariance)) + covariance @ self.information, covariance)
        return _symmetric(self.noise + self.transition @ corrected @ self.transition.T)

    def doubled(self) -> "_Jump":
        samples, step, information, noise = self
        carried = np.linalg.solve(np.eye(len(step)) + noise @ information, step)
        return _Jump(2 * samples, step @ carried, _symmetric(information + step.T @ information @ carried), self(noise))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


class HeldGainFilter:
    def __init__(self, model: StateSpace, covariance: np.ndarray) -> None:
        self._model = model
        self._covariance = covariance
        self._state = np.zeros(len(covariance))
        self._process_covariance = model.process_covariance.toarray()
        self._restart_schedule(np.ones(model.observation.shape[0], bool))

    def push(self, measurements: np.ndarray) -> Iterator[Stretch]:
        """Filter at least one row of (time, channel); the answer does not depend on how the rows are split."""
        live = np.isfinite(measurements)
        changes = np.flatnonzero((live[1:] != live[:-1]).any(axis=1)) + 1
        for first, stop in pairwise([0, *changes, len(live)]):
            if (live[first] != self._live).any():
                self._catch_up()
                self._restart_schedule(live[first])
            while first < stop:
                if self._used >= self._hold and not self._frozen:
                    self._next_gain()
                count = stop - first if self._frozen else min(stop - first, self._hold - self._used)
                yield Stretch(self._run(measurements[first : first + count]), self._correction.innovation_covariance)
                first += count

    def _run(self, measurements: np.ndarray) -> np.ndarray:
        observation = self._model.observation
        transition = self._model.transition
        gain = self._correction.gain
        live = np.flatnonzero(self._live)
        innovations = measurements.astype(np.float64)
        for innovation in innovations:
            innovation -= observation @ self._state
            self._state = transition @ (self._state + gain @ innovation[live])
        self._used += len(innovations)
        innovations[:, ~self._live] = np.nan
        return innovations

    def _restart_schedule(self, live: np.ndarray) -> None:
        self._live = live.copy()
        self._frozen = False
        self._hold = 1
        self._used = 0
        self._age = 0
        self._jump: _Jump | None = None
        self._correction = correct(self._model, self._covariance, live)

    def _next_gain(self) -> None:
        self._catch_up()
        before = self._correction.gain
        self._correction = correct(self._model, self._covariance, self._live)
        change = np.linalg.norm(self._correction.gain - before)
        self._frozen = bool(self._live.any() and change <= CONVERGED * self._hold * np.linalg.norm(before))
        self._age = self._age + self._hold
        self._used = 0
        if len(self._covariance) > MAX_EXACT_STATES and self._age >= 2 * GAINS_PER_DOUBLING * self._hold:
            self._hold *= 2

    def _catch_up(self) -> None:
        """Bring the covariance to the next sample."""
        if self._frozen:
            return
        if self._used == 1:
            self._covariance = predict(self._model, self._correction.covariance, self._process_covariance)
            return
        if self._used < self._hold:  # cut short, so the jump that is kept is too long
            self._jump = None
        for power in range(int(self._used).bit_length()):
            if self._used >> power & 1:
                self._covariance = self._jump_over(1 << power)(self._covariance)

    def _jump_over(self, samples: int) -> _Jump:
        if self._jump is None:
            seen = self._model.observation[np.flatnonzero(self._live)]
            information = (seen.T @ seen).toarray() / self._model.noise_variance
            self._jump = _Jump(1, self._model.transition.toarray(), information, self._process_covariance)
        while self._jump.samples < samples:
            self._jump = self._jump.doubled()
        return self._jump
