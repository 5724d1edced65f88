"""The simulator's damped wave equation: leapfrog on a staggered grid, apart from the filter's own matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from cablescale.errors import CablescaleError
from cablescale.model.gauge import gauge_weights
from cablescale.simulation.scenario import Waves

MAX_COURANT = 0.9
MAX_SUBSTEPS = 1000
MIN_MARGIN_CHANNELS = 32


class PointForce(NamedTuple):
    """One value of each for every sample of a block."""

    position_m: np.ndarray
    newtons: np.ndarray


class WaveField:
    """Strain per cell and velocity per node, between two fixed ends, as seen by a row of gauges.

    `ambient_rms` is the level of what `advance` returns when no point force acts. The field starts in its
    stationary state, because the slowest modes of a long cable would take hours to fill.
    """

    def __init__(
        self,
        waves: Waves,
        distance_m: np.ndarray,
        spacing_m: float,
        gauge_m: float,
        rate_hz: float,
        is_rate: bool,
        ambient_rms: float = 0.0,
        seed: np.random.SeedSequence | int = 0,
    ) -> None:
        self._rate_hz = rate_hz
        self._is_rate = is_rate
        self._density = waves.density
        self._rng = np.random.default_rng(seed)
        self._cell_m = spacing_m / waves.refinement
        margin_m = _margin_m(waves, spacing_m, gauge_m, float(np.ptp(distance_m)))
        self._origin_m = distance_m[0] - spacing_m / 2 - margin_m
        cells = max(2, round((np.ptp(distance_m) + spacing_m + 2 * margin_m) / self._cell_m))
        self._gauges = gauge_weights(distance_m - self._origin_m, gauge_m, self._cell_m, cells).astype(np.float32)

        decay_per_s = waves.damping / waves.density
        self._substeps = _substeps(waves.speed_mps / self._cell_m, decay_per_s, rate_hz)
        step_s = 1 / (rate_hz * self._substeps)
        # Velocity is kept as the strain it adds in one step, so a step is v = keep v + pull de + push a; e += dv.
        drag = 1 + decay_per_s * step_s / 2
        self._keep = (2 - drag) / drag
        self._pull = (waves.speed_mps * step_s / self._cell_m) ** 2 / drag
        self._push = step_s**2 / self._cell_m / drag
        self._strain = np.zeros(cells)
        self._velocity = np.zeros(cells + 1)
        self._ambient_kick = self._fill_modes(ambient_rms) if ambient_rms else 0.0
        self._at_rest = not ambient_rms

    @property
    def cells(self) -> int:
        return len(self._strain)

    def advance(self, samples: int, forces: Sequence[PointForce] = (), loudness: np.ndarray | float = 1) -> np.ndarray:
        """The next (samples, channel) of strain or strain rate. Forces are held constant over each sample."""
        if self._at_rest and not forces:
            return np.zeros((samples, self._gauges.shape[0]), np.float32)
        self._at_rest = False
        kicks = np.zeros((samples, self.cells + 1), np.float32)
        if self._ambient_kick:
            self._rng.standard_normal(out=kicks, dtype=np.float32)
            kicks *= np.reshape(self._ambient_kick * loudness, (-1, 1)).astype(np.float32)
        for force in forces:
            self._share_between_nodes(force, kicks)
        field = np.empty((samples, self.cells), np.float32)
        strain = self._strain
        velocity = self._velocity
        inner = self._velocity[1:-1]
        for row, kick in zip(field, kicks[:, 1:-1], strict=True):
            before = strain.copy() if self._is_rate else None
            for _ in range(self._substeps):
                inner *= self._keep
                inner += self._pull * (strain[1:] - strain[:-1])
                inner += kick
                strain += velocity[1:]
                strain -= velocity[:-1]
            row[:] = strain if before is None else (strain - before) * self._rate_hz
        return np.ascontiguousarray(field @ self._gauges.T)

    def _share_between_nodes(self, force: PointForce, kicks: np.ndarray) -> None:
        place = (force.position_m - self._origin_m) / self._cell_m
        rows = np.flatnonzero((place >= 0) & (place < self.cells))
        node, beyond = np.divmod(place[rows], 1)
        kick = force.newtons[rows] * self._push / (self._density * self._cell_m)
        kicks[rows, node.astype(int)] += kick * (1 - beyond)
        kicks[rows, node.astype(int) + 1] += kick * beyond

    def _fill_modes(self, rms: float) -> float:
        """Draw each sine mode from its stationary law; return the kick per node that gives the wanted level."""
        transition, response = self._modal_sample_step()
        covariance = response @ response.mT
        power = transition
        for _ in range(48):  # the sum of F^k Q F'^k, by doubling
            covariance = covariance + power @ covariance @ power.mT
            power = power @ power
        variance = covariance[:, 0, 0]
        if self._is_rate:
            change = transition - np.eye(2)
            variance = ((change @ covariance @ change.mT)[:, 0, 0] + response[:, 0, 0] ** 2) * self._rate_hz**2
        middle_gauge = self._gauges[[self._gauges.shape[0] // 2]].toarray()[0]
        gauge_gain = np.abs(fft.rfft(middle_gauge, 2 * self.cells))[1:-1] ** 2
        kick = rms / np.sqrt(np.sum(variance * gauge_gain) / self.cells)

        values, vectors = np.linalg.eigh(covariance)
        draws = np.sqrt(values.clip(0)) * self._rng.standard_normal(values.shape)
        modes = kick * np.einsum("mij,mj->mi", vectors, draws)
        self._strain[:] = fft.idct(np.r_[0, modes[:, 0]], type=2, norm="ortho")
        self._velocity[1:-1] = fft.idst(modes[:, 1], type=1, norm="ortho")
        return float(kick)

    def _modal_sample_step(self) -> tuple[np.ndarray, np.ndarray]:
        """(strain, velocity) of each mode after one sample: from the state, and from a unit kick."""
        slope = 2 * np.sin(np.pi * np.arange(1, self.cells) / (2 * self.cells))
        step = np.zeros((len(slope), 3, 3))
        step[:, 1, 0] = -self._pull * slope
        step[:, 1, 1] = self._keep
        step[:, 1:, 2] = 1
        step[:, 0] = [1, 0, 0] + slope[:, None] * step[:, 1]
        sample = np.linalg.matrix_power(step, self._substeps)
        return sample[:, :2, :2], sample[:, :2, 2:]


def _margin_m(waves: Waves, spacing_m: float, gauge_m: float, length_m: float) -> float:
    """Cable beyond each end: room for the last gauge if anchored, or else enough for an echo to fade."""
    overhang_m = max(0.0, (gauge_m - spacing_m) / 2)
    fading_m = 4 * waves.speed_mps * waves.density / waves.damping
    free_m = 0.0 if waves.anchored else max(min(fading_m, 2 * length_m), MIN_MARGIN_CHANNELS * spacing_m)
    return float(np.ceil((overhang_m + free_m) / spacing_m) * spacing_m)


def _substeps(cells_per_s: float, decay_per_s: float, rate_hz: float) -> int:
    count = int(np.ceil(max(cells_per_s / MAX_COURANT, decay_per_s) / rate_hz))
    if count > MAX_SUBSTEPS:
        raise CablescaleError(
            f"These waves need {count} steps a sample, and the limit is {MAX_SUBSTEPS}. "
            "Raise the rate, the spacing or the density, or lower the tension, the damping or the refinement."
        )
    return count
