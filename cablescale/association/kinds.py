"""The kinds of event: one table, which the catalog, its plots, the report and the exports all read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cablescale.association.sources import LOAD, Cable, is_of, moves, width_m
from cablescale.detection.extent import arrival_extent_m
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, LONE

EXTENT_SLACK = 1.25  # an arrival's measured width may fall short of its extent by this factor


@dataclass(frozen=True)
class Kind:
    name: str  # in the catalog's `kind` column
    colour: str
    rule: Callable[[np.ndarray, Cable], np.ndarray] | None = None  # (event) of `SOURCE_DTYPE` -> (event) bool
    has_speed: bool = False  # whether its rows give `speed_mps`
    has_force: bool = False  # and `force_n`


def _is_load(events: np.ndarray, cable: Cable) -> np.ndarray:
    return is_of(events, LOAD)


def _travels(events: np.ndarray, cable: Cable) -> np.ndarray:
    return moves(events)


def _is_cable_wide(events: np.ndarray, cable: Cable) -> np.ndarray:
    """A tile sees only so much cable, so the whole extent of an arrival is known only here."""
    reaches = EXTENT_SLACK * width_m(events, cable) >= arrival_extent_m(cable.layout)
    return is_of(events, ARRIVAL) & reaches


def _is_fault(events: np.ndarray, cable: Cable) -> np.ndarray:
    return is_of(events, COMMON_JUMP, LONE)


# In the order in which users see them. Where several rules hold, the last counts.
# The colours are Okabe and Ito's, which stay distinct with colour blindness.
KINDS = (
    Kind("sustained", "#d55e00", _is_load, has_force=True),
    Kind("vibration", "#0072b2"),  # what no rule takes
    Kind("moving", "#009e73", _travels, has_speed=True),
    Kind("passing", "#56b4e9"),  # given in pass 3
    Kind("cable-wide", "#cc79a7", _is_cable_wide),
    Kind("instrument", "#8a7b5c", _is_fault),
)
DEFAULT_KIND = "vibration"


def classify(events: np.ndarray, cable: Cable) -> np.ndarray:
    """(event): the name of each one's kind."""
    names = np.full(len(events), DEFAULT_KIND)
    for kind in KINDS:
        if kind.rule is not None:
            names = np.where(kind.rule(events, cable), kind.name, names)
    return names
