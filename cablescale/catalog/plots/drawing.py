"""Find what a plot of a catalog shows: in the run's activity map, in the archive, or in whichever of them is left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from cablescale.catalog.arguments import DistanceRange, TimeRange
from cablescale.catalog.stored.files import read_bytes
from cablescale.errors import CablescaleError
from cablescale.pictures.excerpts import plan_close_up, shared_ns
from cablescale.pictures.from_map import draw_from_map
from cablescale.pictures.from_samples import SampleViews, draw_from_samples
from cablescale.pictures.picture import Box, Picture
from cablescale.pictures.stored_map import MapUnavailable, StoredMap
from cablescale.pictures.subject import Subject
from cablescale.pictures.waterfall import draw_waterfall

if TYPE_CHECKING:
    from cablescale.archive.base import Archive

_WATERFALL_SHAPE = (1400, 2400)
_EVENT_SHAPE = (720, 400)


@dataclass
class Drawing:
    """`notes` say what is missing, and why."""

    activity: Picture | None = None
    samples: SampleViews | None = None
    notes: list[str] = field(default_factory=list)


def scanned_box(extents: pd.DataFrame, time: TimeRange | None, distance: DistanceRange | None) -> Box | None:
    """The part of these ranges that lies within the scanned `extents`. None if the catalog does not give those."""
    if extents.empty:
        return None
    first = extents["start_time"].min()
    last = extents["end_time"].max()
    scanned = Box(first.value, last.value, extents["start_m"].min(), extents["end_m"].max())
    start, end = (None, None) if time is None else time
    start_m, end_m = (None, None) if distance is None else distance
    wanted = Box(
        first.value if start is None else start.value,
        last.value if end is None else end.value,
        scanned.start_m if start_m is None else start_m,
        scanned.end_m if end_m is None else end_m,
    )
    box = wanted.within(scanned)
    if box.is_empty:
        raise CablescaleError(
            f"Nothing was scanned in that range. The scan runs from {first:%Y-%m-%dT%H:%M:%SZ} to "
            f"{last:%Y-%m-%dT%H:%M:%SZ}, and from {scanned.start_m:g} to {scanned.end_m:g} m."
        )
    return box


def draw_range(folder: str | None, cable: Mapping[str, Any], box: Box, band_hz: tuple[float, float] | None) -> Drawing:
    """`cable` is its entry in run.json."""
    try:
        return Drawing(activity=draw_waterfall(_open_maps(folder, cable), box, _WATERFALL_SHAPE, band_hz))
    except MapUnavailable as error:
        return Drawing(notes=[f"Only the events are drawn: {error}."])


def draw_event(
    folder: str | None,
    cable: Mapping[str, Any],
    open_archive: Callable[[], "Archive"],
    event: pd.Series,
    band_hz: tuple[float, float] | None,
) -> Drawing:
    """From its samples, and from the map if they are out of reach. A load is drawn from both."""
    subject = Subject.of(event)
    if band_hz:
        subject = Subject(subject.box, band_hz, None)
    drawing = Drawing()
    try:
        drawing.samples = _from_samples(open_archive(), subject)
    except CablescaleError as error:
        drawing.notes.append(f"The samples could not be read. {error}")
    if drawing.samples is None or subject.template:
        try:
            drawing.activity = draw_from_map(_open_maps(folder, cable), subject, _EVENT_SHAPE)
        except MapUnavailable as error:
            if drawing.samples is None:
                raise CablescaleError(f"{drawing.notes[0]}\nThe map cannot stand in for them: {error}.") from None
    return drawing


def _from_samples(archive: "Archive", subject: Subject) -> SampleViews:
    epoch = max(archive.epochs, key=lambda epoch: shared_ns(epoch, subject.box))
    if subject.band_hz and subject.band_hz[0] >= epoch.rate_hz / 2:
        raise CablescaleError(f"They hold up to {epoch.rate_hz / 2:g} Hz. Give a band that starts under that.")
    job = plan_close_up(epoch, subject)
    pictures = draw_from_samples(job) if job else []
    if not pictures:
        raise CablescaleError(f"{archive.description} has no data at the event's time and place.")
    return SampleViews.of(pictures)


def _open_maps(folder: str | None, cable: Mapping[str, Any]) -> list[StoredMap]:
    """Those that run.json names. Any other in the folder is another run's."""
    if folder is None:
        raise MapUnavailable("this catalog has no run folder, and so no activity map")
    groups = [epoch["activity"] for epoch in cable.get("epochs", []) if epoch.get("activity")]
    if not groups:
        raise MapUnavailable(
            "this run kept no activity map. A scan writes one, unless it has --no-activity or the paper's test"
        )

    def reader(group: str) -> Callable[[str], bytes | None]:
        return lambda file: read_bytes(f"{folder}/activity.zarr/{group}/{file}")

    return [StoredMap.open(reader(group)) for group in groups]
