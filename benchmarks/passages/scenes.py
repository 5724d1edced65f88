"""Ships, drags and whales on the simulator's seabed, through a whole scan."""

import numpy as np
import pandas as pd

import cablescale
from benchmarks.scorecard.cases import in_seconds, simulated_case
from benchmarks.scorecard.matching import match
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.scenes import random_scene

from .conditions import COLUMNS, FITTED

LEAST_DB = 10.0
DURATION_S = 900.0


def scene(name: str, seed: int) -> Scenario:
    """A random scene from 10 dB up, cut short. A ship `beside` the cable passes it at 200 to 1,000 m."""
    family = name.split()[0]
    scenario = random_scene(family, seed)
    (source,) = getattr(scenario, family)
    rng = np.random.default_rng(seed)
    changes = {"snr_db": rng.uniform(LEAST_DB, 25), "time_s": DURATION_S / 2}
    if name == "ship beside":
        changes |= {"offset_m": rng.uniform(200, 1000), "course_deg": rng.choice([0.0, 180.0])}
    if family == "whale":
        changes |= {"offset_m": rng.uniform(100, 1000), "start_s": 150.0, "duration_s": 500.0}
    return scenario.model_copy(update={"duration_s": DURATION_S, family: (source.model_copy(update=changes),)})


def trials(name: str, seeds: range) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        case = simulated_case(name, scene(name, seed))
        events = in_seconds(cablescale.scan(case.data, workers=1).events, case.data)
        number = int(np.flatnonzero(case.truth["kind"] == "passing")[0])
        truth = case.truth.iloc[number]
        row = {f"true_{column}": truth[column] for column in FITTED}
        if (own := match(case.truth, events).own_row[number]) >= 0:
            row |= events.iloc[own][[*FITTED, "coherence"]].to_dict()
        rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)
