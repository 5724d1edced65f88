import numpy as np
import pytest

from cablescale.association.kinds import classify
from cablescale.association.sources import LOAD, SOURCE_DTYPE, Cable
from cablescale.core.layout import Layout
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, LONE, TRACK, TRANSIENT

CABLE = Cable(Layout(100.0, np.arange(1000) * 10.0, 10.0, False), np.array([[0.0, 600.0]]))
CASES = [
    ("vibration", {"family": TRANSIENT}),
    ("vibration", {"family": TRANSIENT, "end_m": 5000}),
    ("vibration", {"family": ARRIVAL, "end_m": 1000}),
    ("sustained", {"family": LOAD}),
    ("moving", {"family": TRACK, "speed_mps": -12}),
    ("moving", {"family": LOAD, "speed_mps": 2}),
    ("cable-wide", {"family": ARRIVAL, "end_m": 5000, "speed_mps": 4000}),
    ("instrument", {"family": COMMON_JUMP, "end_m": 5000}),
    ("instrument", {"family": LONE, "speed_mps": 2}),
]


@pytest.mark.parametrize(("kind", "fields"), CASES)
def test_the_kind_of_an_event(kind, fields):
    events = np.zeros(1, SOURCE_DTYPE)
    for name, value in {"speed_mps": np.nan, **fields}.items():
        events[name] = value
    assert classify(events, CABLE).tolist() == [kind]
