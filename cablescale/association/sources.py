"""The one mechanism of association: a source absorbs others, and each detection remembers who took it and why."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.core.bands import octave_edges
from cablescale.core.boxes import Boxes, connect, meeting
from cablescale.core.layout import Layout
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.detection.significance import UNIT_SCORE
from cablescale.filtering.design import LEAK_CHANNELS
from cablescale.filtering.steady import HALF_WIDTHS

TRAIN, LASTING, LOAD = b"train", b"lasting", b"load"  # families that only association makes
OTHER_BAND_OCTAVES = 1.2  # between the middles of two bands, each of which is known to about an octave

# A detection, or several that have been joined. Times are seconds from the start of the epoch.
SOURCE_DTYPE = np.dtype(
    [
        *DETECTION_DTYPE.descr,
        *((name, "f8") for name in ("start", "end", "peak")),
        ("triggered", "?"),  # whether any is over the threshold
        ("leader", "i8"),  # the detection that describes it
        ("edge_s", "f8"),  # how long a load takes to come or go
        ("is_open", "?"),  # whether a load never went
        ("is_alone", "?"),  # whether it is narrow, and comes while the cable around it is calm
    ]
)


@dataclass(frozen=True)
class Cable:
    """What the rules know of the epoch."""

    layout: Layout
    stints: np.ndarray  # (stint, 2): the start and end of each stint, in seconds
    wave_speed_mps: float = np.nan  # of the waves along the cable, if the calibration found any
    damping_per_s: float = np.nan

    @property
    def template_m(self) -> float:
        """How far from a disturbance the tests of the mean still feel it."""
        return TUNING.neighbour_channels * self.layout.spacing_m + self.link_m

    @property
    def spread_m(self) -> float:
        """How far a filter with a wave model, and the whitening after it, spread the energy of one channel."""
        return (max(HALF_WIDTHS) + LEAK_CHANNELS) * self.layout.spacing_m

    @property
    def swell_hz(self) -> float:
        """The top of the lowest band, about 1.5 Hz. The microseism reaches into the octave above it."""
        return float(octave_edges(self.layout.rate_hz)[-2])

    @property
    def link_m(self) -> float:
        return TUNING.link_channels * max(self.layout.spacing_m, self.layout.gauge_m / 2, TUNING.track_bin_m)


class Claims(NamedTuple):
    """Source `part[i]` belongs to source `host[i]`."""

    part: np.ndarray
    host: np.ndarray
    # Recasts the joined sources in place, given the sources before and where each went.
    finish: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None


def only_recast(finish: Callable[[np.ndarray, np.ndarray, np.ndarray], None]) -> Claims:
    """For a rule that joins nothing, but marks or recasts sources."""
    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


@dataclass(frozen=True)
class Rule:
    """With `joins`, claims are mutual: the strongest of a group describes it, and the others extend it.

    Otherwise each part goes to the strongest host that claims it, which it extends in time only if `extends`.
    """

    reason: str  # in parts.parquet
    claims: Callable[[np.ndarray, Cable], Claims]
    joins: bool = False
    extends: bool = False
    rounds: int = 1  # a host that has grown may reach more


class Ledger:
    """The sources that are left, and for each detection its source and the rule by which it lost its own."""

    def __init__(self, detections: np.ndarray, triggered: np.ndarray, origin_ns: int) -> None:
        self.sources = np.zeros(len(detections), SOURCE_DTYPE)
        for name in DETECTION_DTYPE.names or ():
            self.sources[name] = detections[name]
        for name in ("start", "end", "peak"):
            self.sources[name] = (detections[f"{name}_ns"] - origin_ns) / 1e9
        self.sources["triggered"] = triggered
        self.sources["leader"] = np.arange(len(detections))
        self.source_of = np.arange(len(detections))
        self.reasons = np.full(len(detections), "", object)

    def apply(self, rule: Rule, cable: Cable) -> None:
        for _ in range(rule.rounds):
            count = len(self.sources)
            self._apply_once(rule, cable)
            if len(self.sources) == count:
                break

    def _apply_once(self, rule: Rule, cable: Cable) -> None:
        before = self.sources
        claims = rule.claims(before, cable)
        distinct = claims.part != claims.host
        part = claims.part[distinct]
        host = claims.host[distinct]
        if not len(part) and claims.finish is None:
            return
        root = _strongest_of_groups(before, part, host) if rule.joins else _strongest_hosts(before, part, host)
        kept, index = np.unique(root, return_inverse=True)
        after = before[kept]
        if rule.joins or rule.extends:
            _extend(after, before, index, along=rule.joins)
        if claims.finish is not None:
            claims.finish(after, before, index)
        self.reasons[before["leader"][root != np.arange(len(root))]] = rule.reason
        self.source_of = index[self.source_of]
        self.sources = after


def _strongest_of_groups(sources: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    order = np.lexsort([-sources["contrast_db"], ~sources["triggered"]])
    rank = np.argsort(order)
    return order[connect(len(sources), (rank[a], rank[b]))][rank]


def _strongest_hosts(sources: np.ndarray, part: np.ndarray, host: np.ndarray) -> np.ndarray:
    """Where each source ends up. Of two that claim each other, the stronger stays."""
    order = np.argsort(-sources["contrast_db"][host], kind="stable")
    _, firsts = np.unique(part[order], return_index=True)
    chosen = order[firsts]
    group = connect(len(sources), (part[chosen], host[chosen]))
    is_part = np.bincount(part, minlength=len(sources)) > 0
    best_first = np.lexsort([-sources["contrast_db"], is_part])
    groups, firsts = np.unique(group[best_first], return_index=True)
    return best_first[firsts][np.searchsorted(groups, group)]


def _extend(after: np.ndarray, before: np.ndarray, index: np.ndarray, along: bool) -> None:
    counts = before["triggered"] | along  # a part may be far off, so a faint one does not extend its host
    for name, combine in (("start", np.minimum), ("end", np.maximum), ("score", np.maximum)):
        combine.at(after[name], index[counts], before[name][counts])
    np.fmax.at(after["onset_db"], index, before["onset_db"])
    after["triggered"][index[before["triggered"]]] = True
    if along:
        body = added_db(before) >= added_db(after)[index] - TUNING.body_db
        np.minimum.at(after["start_m"], index[body], before["start_m"][body])
        np.maximum.at(after["end_m"], index[body], before["end_m"][body])


def cover_loud_parts(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
    """Stretch each host, in place, over those of its parts that are loud and nearly as loud as it."""
    least_db = np.maximum(after["snr_db"][index] - TUNING.body_db, 2 * TUNING.prominence_db)
    loud = before["triggered"] & (before["snr_db"] >= least_db)
    for name, combine in (("start", np.minimum), ("end", np.maximum), ("start_m", np.minimum), ("end_m", np.maximum)):
        combine.at(after[name], index[loud], before[name][loud])


def added_db(sources: np.ndarray) -> np.ndarray:
    """What each adds to its background, over that background. Unlike the contrast, it goes on falling under 0 dB."""
    return 10 * np.log10(np.maximum(10 ** (sources["contrast_db"].astype(float) / 10) - 1, 1e-3))


def is_of(sources: np.ndarray, *families: bytes) -> np.ndarray:
    return np.isin(sources["family"], families)


def moves(sources: np.ndarray) -> np.ndarray:
    return np.isfinite(sources["speed_mps"])


def travels(sources: np.ndarray) -> np.ndarray:
    """As a source can. What moves faster is a wave."""
    return abs(sources["speed_mps"]) < TUNING.fastest_source_mps


def is_abrupt(sources: np.ndarray) -> np.ndarray:
    """False where the onset is unknown."""
    return sources["onset_db"] >= TUNING.prominence_db


def is_faint(sources: np.ndarray) -> np.ndarray:
    """Near enough to any threshold that a misjudged noise could have made it."""
    return sources["score"] < 2 * UNIT_SCORE


def width_m(sources: np.ndarray, cable: Cable) -> np.ndarray:
    return sources["end_m"] - sources["start_m"] + cable.layout.spacing_m


def is_narrow(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """Like a contact, and unlike a patch of soft ground."""
    return TUNING.width_ratio * width_m(sources, cable) < TUNING.patch_m


def is_white(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """Over four octaves or more, up to the top one."""
    return (sources["high_hz"] > cable.layout.rate_hz / 3) & (sources["low_hz"] < sources["high_hz"] / 12)


def is_in_sea_bands(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """In the lowest band, and at most in the next too."""
    return (sources["low_hz"] < 0.75 * cable.swell_hz) & (sources["high_hz"] < 3 * cable.swell_hz)


def duration(sources: np.ndarray) -> np.ndarray:
    return sources["end"] - sources["start"]


def pause_s(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Negative where they overlap."""
    return np.maximum(a["start"] - b["end"], b["start"] - a["end"])


def shared_s(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Negative where they do not overlap."""
    return np.minimum(a["end"], b["end"]) - np.maximum(a["start"], b["start"])


def gap_m(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """0 where they overlap."""
    return np.maximum(np.maximum(a["start_m"] - b["end_m"], b["start_m"] - a["end_m"]), 0)


def boxes(sources: np.ndarray) -> Boxes:
    return Boxes(*(np.ascontiguousarray(sources[name]) for name in ("start", "end", "start_m", "end_m")))


def near(
    sources: np.ndarray, parts: np.ndarray, hosts: np.ndarray, seconds: np.ndarray | float, metres: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of one of the `parts` and one of the `hosts`, both masks, whose boxes come so close.

    `seconds` and `metres` may be given for every source, and are then the host's.
    """
    part = np.flatnonzero(parts)
    host = np.flatnonzero(hosts)
    reach = (np.broadcast_to(each, len(sources))[host] for each in (seconds, metres))
    a, b = meeting(boxes(sources[part]), boxes(sources[host]).grown(*reach))
    distinct = part[a] != host[b]
    return part[a][distinct], host[b][distinct]


def holds_peak(box: np.ndarray, other: np.ndarray, margin_m: np.ndarray | float) -> np.ndarray:
    return (other["peak_m"] >= box["start_m"] - margin_m) & (other["peak_m"] <= box["end_m"] + margin_m)


def hold_each_other(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether each has its top on the other's stretch."""
    return holds_peak(a, b, cable.link_m) & holds_peak(b, a, cable.link_m)


def share_an_octave(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a["low_hz"] < b["high_hz"]) & (b["low_hz"] < a["high_hz"])


def share_a_band(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Bands that only touch count too, since a band is known to about an octave."""
    return (a["low_hz"] <= b["high_hz"]) & (b["low_hz"] <= a["high_hz"])


def octaves_apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of the middles of their bands."""
    return abs(np.log2(a["low_hz"] * a["high_hz"] / (b["low_hz"] * b["high_hz"]))) / 2


def members(index: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The `chosen` sources, in one array for each source that they went to."""
    order = np.flatnonzero(chosen)[np.argsort(index[chosen], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(index[order])) + 1) if len(order) else []
