"""An event as the activity map shows it. This reads no samples."""

from collections.abc import Sequence

import numpy as np

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.calibration.templates import TEMPLATES
from cablescale.pictures.grids import channel_edges, moving_mean, on_even_places
from cablescale.pictures.picture import Box, Picture, signed_limit, signed_pixels
from cablescale.pictures.stored_map import MapUnavailable, StoredMap
from cablescale.pictures.subject import Subject
from cablescale.pictures.summary import BLOCK_ROWS
from cablescale.pictures.waterfall import MOST_CELLS, draw_waterfall

_LEAST_MARGIN_S = 15.0
_SMOOTHING = 0.25  # of a load's duration. It takes out swell, and leaves the load its height


def frame_in(maps: Sequence[StoredMap], subject: Subject) -> tuple[StoredMap, Box]:
    """The epoch that holds an event, and the range to draw of it."""

    def shared_ns(stored: StoredMap) -> int:
        part = subject.frame(_LEAST_MARGIN_S, stored.layout.spacing_m).within(stored.extent)
        return 0 if part.is_empty else part.end_ns - part.start_ns

    stored = max(maps, key=shared_ns)
    if not shared_ns(stored):
        raise MapUnavailable("the activity map does not reach the event")
    return stored, subject.frame(_LEAST_MARGIN_S, stored.layout.spacing_m).within(stored.extent)


def draw_from_map(maps: Sequence[StoredMap], subject: Subject, shape: tuple[int, int], finest_step: int = 1) -> Picture:
    """Its energy in its own band or, for a load, the change of the mean."""
    stored, frame = frame_in(maps, subject)
    rows, channels = stored.cells_in(frame)
    has_means = finest_step == 1 and "change" in stored.arrays.documents
    if subject.template and has_means and len(channels) <= shape[1] and len(rows) * len(channels) <= MOST_CELLS:
        return _draw_load(stored, subject, rows, channels, shape[0])
    return draw_waterfall([stored], frame, shape, subject.band_hz, finest_step=finest_step, of_one_event=True)


def _draw_load(stored: StoredMap, subject: Subject, rows: range, channels: range, most_columns: int) -> Picture:
    """The map holds how much a template's amplitude grew in each cell, so the amplitude is the running sum."""
    template = [each.name for each in TEMPLATES].index(str(subject.template))
    start_ns, end_ns = stored.times_ns(rows)
    columns = min(len(rows), most_columns)
    column_ns = (end_ns[-1] - start_ns[0]) / columns
    column_of_row = (((start_ns - start_ns[0]) + (end_ns - start_ns) / 2) / column_ns).astype(int)
    sums = np.zeros((columns, len(channels)))
    amplitude = np.zeros((1, len(channels)))
    for strip in split_at_multiples(rows, BLOCK_ROWS):
        changes = stored.arrays.rectangle("change", (template,), strip, channels)
        amplitude = amplitude[-1] + np.cumsum(changes, axis=0, dtype=float)
        own, firsts = np.unique(column_of_row[strip.start - rows.start : strip.stop - rows.start], return_index=True)
        sums[own] += np.add.reduceat(amplitude, firsts)
    counts = np.bincount(column_of_row, minlength=columns)
    means = sums / np.where(counts > 0, counts, np.nan)[:, None]
    means = since_before(means, (subject.box.start_ns - start_ns[0]) / column_ns, subject.box, column_ns)
    edges_m = channel_edges(stored.layout.distance_m, stored.layout.spacing_m)[channels.start : channels.stop + 1]
    limit = signed_limit(means, 0.998)
    pixels = signed_pixels(on_even_places(means, edges_m), limit)
    box = Box(int(start_ns[0]), int(end_ns[-1]), float(edges_m[0]), float(edges_m[-1]))
    return Picture("Mean innovation, matched", *box, pixels, limit, is_signed=True)


def since_before(means: np.ndarray, columns_before: float, event: Box, column_ns: float) -> np.ndarray:
    """(column, channel) smoothed in time, less each channel's mean before the event."""
    before = means[: max(int(columns_before), 1)]
    known = np.isfinite(before)
    level = np.where(known, before, 0).sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    return moving_mean(means - level, _SMOOTHING * (event.end_ns - event.start_ns) / column_ns)
