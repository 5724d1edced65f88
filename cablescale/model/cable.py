"""A stretch of cable, rho u_tt = T u_xx - c u_t + w, on a staggered grid.

The state is the strain of each cell, then the velocity of each node that can move. Strain, unlike displacement,
stays local: a cut end needs no reference point, and the filter's gain is close to banded.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Cable:
    density: float  # rho, kg/m
    tension: float  # T, N
    damping: float  # c, N s/m per metre
    start_m: float
    end_m: float
    cells: int
    fixed: tuple[bool, bool] = (True, True)  # an anchor; otherwise a cut, beyond which the cable goes on

    @property
    def cell_m(self) -> float:
        return (self.end_m - self.start_m) / self.cells

    @property
    def speed_mps(self) -> float:
        """Of waves along the cable: sqrt(T / rho)."""
        return float(np.sqrt(self.tension / self.density))

    @property
    def decay_per_s(self) -> float:
        """c / rho, the rate at which a free velocity decays."""
        return self.damping / self.density

    @property
    def moving_nodes(self) -> np.ndarray:
        return np.arange(int(self.fixed[0]), self.cells + 1 - int(self.fixed[1]))

    @property
    def node_m(self) -> np.ndarray:
        """The positions of the nodes that can move."""
        return self.start_m + self.moving_nodes * self.cell_m

    def gradient(self) -> sparse.csr_array:
        """(cell, moving node): strain from displacement. The second difference D2 is `-gradient.T @ gradient`."""
        full = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(self.cells, self.cells + 1), format="csr")
        return full[:, self.moving_nodes] / self.cell_m

    def stiffness_range(self) -> tuple[float, float]:
        """The squared undamped angular frequencies, in (rad/s)^2, of the slowest and the fastest mode."""
        gradient = self.gradient()
        stiffness = gradient.T @ gradient * self.speed_mps**2
        squares = linalg.eigvalsh_tridiagonal(stiffness.diagonal(), stiffness.diagonal(1))
        return max(0.0, float(squares[0])), float(squares[-1])

    def point_load(self, position_m: float) -> np.ndarray:
        """(n_moving_nodes,) the w in N/m that stands for one newton at x: max(0, 1 - |node - x| / dx) / dx."""
        return (1 - np.abs(self.node_m - position_m) / self.cell_m).clip(0) / self.cell_m
