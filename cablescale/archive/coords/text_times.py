"""Time stamps that are stored as text, as people do who find that HDF5 has no type for dates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cablescale.archive.metadata.attributes import simple_name
from cablescale.archive.metadata.iso_times import iso_to_ns
from cablescale.archive.metadata.variables import TIME_NAMES, Variable


def with_text_as_dates(variable: Variable) -> Variable:
    """A vector of ISO 8601 times becomes one of dates, with NaT for any other text. All else is left alone."""
    if not _is_text_time(variable):
        return variable
    try:
        iso_to_ns(_texts(variable.read(slice(1)))[0])
    except (ValueError, IndexError):
        return variable

    def read(where: slice) -> np.ndarray:
        dates = pd.to_datetime(_texts(variable.read(where)), format="ISO8601", utc=True, errors="coerce")
        return dates.tz_localize(None).as_unit("ns").to_numpy()

    return replace(variable, dtype=np.dtype("datetime64[ns]"), read=read, attrs={}, fill=None)


def notes_on_unread_times(variables: list[Variable], samples: int) -> list[str]:
    """For the stamps that are still text, and so cannot show a gap."""
    return [
        f"The times in {variable.path} are not ISO 8601, and are not used. A gap in them would go unseen."
        for variable in variables
        if _is_text_time(variable) and variable.shape == (samples,)
    ]


def _is_text_time(variable: Variable) -> bool:
    return len(variable.shape) == 1 and variable.dtype.kind in "SUTO" and simple_name(variable.name) in TIME_NAMES


def _texts(stored: np.ndarray) -> list[str]:
    texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in stored.tolist())
    return [text.strip().removesuffix("UTC").rstrip() for text in texts]
