"""The detectors by name. Each maps a case to its rows, and none looks at the truth."""

from collections.abc import Callable

import pandas as pd

import cablescale

from .cases import Case, in_seconds
from .energy import energy_threshold
from .stalta import sta_lta

Detector = Callable[[Case], pd.DataFrame]


def default_scan(case: Case) -> pd.DataFrame:
    return in_seconds(cablescale.scan(case.path or case.data).events, case.data)


DETECTORS: dict[str, Detector] = {"cablescale": default_scan, "stalta": sta_lta, "energy": energy_threshold}
