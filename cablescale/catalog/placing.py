"""Give events their place on the chart and their zone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cablescale.catalog.table import conform
from cablescale.catalog.zones import Zone, zone_names
from cablescale.sources.routes.route import Route


def place(events: pd.DataFrame, route: Route | None, zones: Sequence[Zone] = ()) -> pd.DataFrame:
    """One cable's events with latitude, longitude, depth_m and zone, all taken at `peak_m`."""
    events = conform(events)
    peak_m = events["peak_m"].to_numpy()
    latitude, longitude, depth_m = route.locate(peak_m) if route else np.full((3, len(events)), np.nan)
    return conform(
        events.assign(
            latitude=latitude.round(7),
            longitude=longitude.round(7),
            depth_m=depth_m.round(2),
            zone=zone_names(peak_m, zones),
        )
    )
