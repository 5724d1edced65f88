"""Named stretches of a cable, which label events and may be muted or have a false-alarm budget of their own."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator


class Zone(BaseModel):
    """A named stretch of a cable, which labels its events and may be muted or have its own false-alarm budget.

    Zones may overlap. An event is labelled with the shortest zone that holds its `peak_m`.

    Parameters
    ----------
    name : str
        What the catalog's `zone` column shows.
    start_m, end_m : float
        Metres along the fibre. Both ends are included.
    mute : bool, default False
        Report no events here. The coverage then lists the stretch as not examined.
    false_alarms : float, optional
        The budget here, in events per 100 km per day, in place of the scan's.

    Raises
    ------
    pydantic.ValidationError
        A ValueError, if the name is empty, `end_m` is not above `start_m`, or `false_alarms` is not positive or is
        given with `mute`.

    Examples
    --------
    >>> landfall = cablescale.Zone(name="landfall", start_m=0, end_m=100, mute=True)
    >>> lane = cablescale.Zone(name="shipping lane", start_m=600, end_m=900, false_alarms=0.01)
    >>> settings = {"zones": [landfall, lane]}  # for scan(source, **settings)
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: str = Field(min_length=1)
    start_m: float
    end_m: float
    mute: bool = False
    false_alarms: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> "Zone":
        if self.end_m <= self.start_m:
            raise ValueError(f"zone {self.name!r} must have end_m ({self.end_m:g}) above start_m ({self.start_m:g})")
        if self.mute and self.false_alarms is not None:
            raise ValueError(f"zone {self.name!r} is muted, so it has no use for false_alarms: remove one of the two")
        return self

    def holds(self, distance_m: np.ndarray) -> np.ndarray:
        """Whether each distance lies in the zone.

        Parameters
        ----------
        distance_m : numpy.ndarray
            Metres along the fibre.

        Returns
        -------
        numpy.ndarray
            Of bool, with the same shape.

        Examples
        --------
        >>> import numpy as np
        >>> cablescale.Zone(name="landfall", start_m=0, end_m=100).holds(np.array([100, 101]))
        array([ True, False])
        """
        return (distance_m >= self.start_m) & (distance_m <= self.end_m)


def zone_names(distance_m: np.ndarray, zones: Sequence[Zone]) -> np.ndarray:
    """The name of the shortest zone that holds each distance, or empty text."""
    names = np.full(len(distance_m), "", dtype=object)
    for zone in _longest_first(zones):
        names[zone.holds(distance_m)] = zone.name
    return names


def false_alarm_budgets(distance_m: np.ndarray, zones: Sequence[Zone], default: float) -> np.ndarray:
    """The budget at each distance: 0 in any muted zone, else that of the shortest zone that sets one."""
    budgets = np.full(len(distance_m), float(default))
    for zone in _longest_first(zones):
        if zone.false_alarms is not None:
            budgets[zone.holds(distance_m)] = zone.false_alarms
    for zone in zones:
        if zone.mute:
            budgets[zone.holds(distance_m)] = 0.0
    return budgets


def muted_stretches(zones: Sequence[Zone], extent_m: tuple[float, float]) -> list[tuple[float, float, str]]:
    """(start_m, end_m, reason) for the coverage table: a muted stretch counts as not examined."""
    low, high = extent_m
    return [
        (max(zone.start_m, low), min(zone.end_m, high), f"muted zone: {zone.name}")
        for zone in zones
        if zone.mute and zone.start_m <= high and zone.end_m >= low
    ]


def _longest_first(zones: Sequence[Zone]) -> list[Zone]:
    return sorted(zones, key=lambda zone: zone.start_m - zone.end_m)
