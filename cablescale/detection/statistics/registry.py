"""Every statistic, by name. A detection stores that name, and the catalog's `test` column shows its label."""

from dataclasses import dataclass

from cablescale.calibration.templates import TEMPLATES

SINGLE, STACK = range(2)  # layers of the activity map


@dataclass(frozen=True)
class EnergyStatistic:
    """The summed standard scores of the energy in adjacent bands of one layer."""

    layer: int
    bands: range  # from the highest frequency down


def energy_statistics(bands: int) -> list[EnergyStatistic]:
    """Each band and all but the lowest together, in both layers; and stacked pairs, for what straddles two octaves."""
    groups = [range(band, band + 1) for band in range(bands)]
    if bands > 2:
        groups.append(range(bands - 1))
    listed = [EnergyStatistic(layer, group) for layer in (SINGLE, STACK) for group in groups]
    if bands > 3:
        listed += [EnergyStatistic(STACK, range(band, band + 2)) for band in range(bands - 2)]
    return listed


ENERGY = b"energy"
WIDE_ENERGY = b"wide_energy"
COMMON_JUMP = b"common_jump"
PAPER = b"paper"
LABELS = {
    ENERGY: "energy",
    WIDE_ENERGY: "wide energy",
    COMMON_JUMP: "common jump",
    PAPER: "paper",
    **{template.name.encode(): template.test for template in TEMPLATES},
}
