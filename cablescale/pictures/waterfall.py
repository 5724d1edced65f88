"""Draw any range of time and distance from the activity map, in bounded time and memory.

A pixel is its largest cell, in dB over the channel's quiet level, less what noise alone reaches among so many cells.
So a single loud cell shows in a picture of a month, and noise is as pale there as in one of a minute.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cablescale.archive.reading.grid import as_slice, overlap, split_at_multiples
from cablescale.detection.activity import DB_PER_CODE, LOWEST, UNEXAMINED, ZERO_DB_CODE, decode, encode
from cablescale.detection.baseline import opening
from cablescale.errors import CablescaleError
from cablescale.pictures import summary
from cablescale.pictures.fades import FADE_ROWS, UNKNOWN, without_fades
from cablescale.pictures.grids import channel_edges, pool
from cablescale.pictures.picture import MISSING, Box, Picture, band_text, level_limit
from cablescale.pictures.stored_map import MapUnavailable, StoredMap

MOST_CELLS = 32_000_000  # rows times channels, in each band: a few seconds of work
_LEAST_LIMIT_DB = 25.0  # of the colours of a range, which go higher only where a hundredth of it does
_FEW_CHANNELS = 128  # a picture of no more is in no danger of being filled by fading
_NOISE_SHARE = 0.1  # of the pixels, that noise in one band lifts over 0 dB
_QUIET_BLOCKS = 9  # about three hours: a rise that lasts longer is the new quiet level
_SINGLE = (0,)  # the layer


class _View(NamedTuple):
    """What is read of one epoch."""

    map: StoredMap
    rows: range
    channels: range
    step: int  # the rows of the map in one of the level
    bands: np.ndarray


def draw_waterfall(
    maps: Sequence[StoredMap],
    box: Box,
    shape: tuple[int, int],
    band_hz: tuple[float, float] | None = None,
    *,
    most_cells: int = MOST_CELLS,
    finest_step: int = 1,
    of_one_event: bool = False,
) -> Picture:
    """At most `shape` (time, place) pixels of a cable's epochs. Without a band, all but the lowest count: the swell's.

    A picture `of_one_event` joins the bands, which shows a faint source better, and leaves fading in: it is the
    detector that tells fading from a narrow event. Its colours end at its own highest level.
    """
    views = [view for each in maps if (view := _view(each, box, shape[0], band_hz, most_cells, finest_step))]
    if not views:
        raise MapUnavailable("the activity map holds nothing in that range")
    box = _snapped(box, views)
    rows = max(round((box.end_ns - box.start_ns) / (view.step * view.map.cell_ns)) for view in views)
    places = max(round((box.end_m - box.start_m) / view.map.layout.spacing_m) for view in views)
    pixels = np.full((min(max(rows, 1), shape[0]), min(max(places, 1), shape[1])), MISSING, np.uint8)
    for view in views:
        _draw(view, box, pixels, of_one_event)
    limits_hz = np.concatenate([view.map.bands_hz[view.bands] for view in views])
    limit_db = level_limit(pixels) if of_one_event else level_limit(pixels, 0.99, _LEAST_LIMIT_DB)
    return Picture(f"Activity, {band_text(limits_hz.min(), limits_hz.max())}", *box, pixels, limit_db)


def _view(
    stored: StoredMap, box: Box, columns: int, band_hz: tuple[float, float] | None, most_cells: int, finest_step: int
) -> _View | None:
    """Of the coarsest level that fills the picture, or else the finest that is not too much to read."""
    rows, channels = stored.cells_in(box)
    if not rows or not channels:
        return None
    rows_in_box = max(len(rows), (box.end_ns - box.start_ns) / stored.cell_ns)
    steps = [step for step in (1, *summary.PEAK_ARRAYS) if step >= finest_step]
    width = max(len(channels), stored.arrays.chunk_shape("energy")[-1])  # no less can be decoded
    filling = max((step for step in steps if rows_in_box / step >= columns), default=steps[0])
    affordable = min((step for step in steps if len(rows) / step * width <= most_cells), default=steps[-1])
    return _View(stored, rows, channels, max(filling, affordable), _bands(stored.bands_hz, band_hz))


def _bands(bands_hz: np.ndarray, band_hz: tuple[float, float] | None) -> np.ndarray:
    count = len(bands_hz)
    if band_hz is None:
        return np.arange(count - 1 if count > 2 else count)
    rounding = 1.01  # a limit that was typed as 3.12 does not ask for the band under 3.125
    bands = np.flatnonzero((bands_hz[:, 1] > band_hz[0] * rounding) & (bands_hz[:, 0] * rounding < band_hz[1]))
    if not len(bands):
        raise CablescaleError(
            f"The activity map holds {band_text(bands_hz.min(), bands_hz.max())}, and nothing in "
            f"{band_text(*band_hz)}. Give a band that overlaps it."
        )
    return bands


def _snapped(box: Box, views: Sequence[_View]) -> Box:
    """Along the cable to whole channels, and in time to whole cells, unless those are a gap's long ones."""
    edges_m = []
    edges_ns = []
    for view in views:
        layout = view.map.layout
        edges_m += list(channel_edges(layout.distance_m, layout.spacing_m)[[view.channels.start, view.channels.stop]])
        start_ns, _ = view.map.times_ns(view.rows[:1])
        _, end_ns = view.map.times_ns(view.rows[-1:])
        cell_ns = round(view.map.cell_ns)
        edges_ns += [max(int(start_ns[0]), box.start_ns - cell_ns), min(int(end_ns[0]), box.end_ns + cell_ns)]
    return Box(min(edges_ns), max(edges_ns), float(min(edges_m)), float(max(edges_m)))


def _draw(view: _View, box: Box, pixels: np.ndarray, of_one_event: bool) -> None:
    stored = view.map
    pixel_ns = (box.end_ns - box.start_ns) / pixels.shape[0]
    pixel_m = (box.end_m - box.start_m) / pixels.shape[1]
    cells = max(pixel_ns / stored.cell_ns, view.step) * max(pixel_m / stored.layout.spacing_m, 1)
    edges = (channel_edges(stored.layout.distance_m, stored.layout.spacing_m) - box.start_m) / pixel_m
    array = summary.PEAK_ARRAYS.get(view.step)
    strip_rows = view.step * summary.chunk_rows(array) if array else summary.BLOCK_ROWS
    for rows in split_at_multiples(view.rows, strip_rows):
        level_rows, start_ns, end_ns = _rows_in_time(stored, rows, view.step)
        if not len(level_rows):
            continue
        times = [(moments - box.start_ns) / pixel_ns for moments in (start_ns, end_ns)]
        for channels in split_at_multiples(view.channels, stored.arrays.chunk_shape(summary.QUIET)[-1]):
            levels = _levels(view, rows, channels, cells, of_one_event)[level_rows]
            in_time, levels = pool(levels, times[0], times[1], pixels.shape[0])
            bounds = edges[channels.start : channels.stop + 1]
            in_place, levels = pool(levels.T, bounds[:-1], bounds[1:], pixels.shape[1])
            np.maximum(pixels[in_time, in_place], levels.T, out=pixels[in_time, in_place])


def _rows_in_time(stored: StoredMap, rows: range, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of a level, counted from the first, with their starts and ends. One is split around a long gap."""
    start_ns, end_ns = stored.times_ns(rows)
    kept = np.flatnonzero(end_ns - start_ns < 1.5 * stored.cell_ns)
    level_row = (rows.start + kept) // step - rows.start // step
    firsts = np.flatnonzero((np.diff(level_row, prepend=-1) > 0) | (np.diff(kept, prepend=0) > 1))
    lasts = np.append(firsts[1:], len(kept))[: len(firsts)] - 1
    return level_row[firsts], start_ns[kept[firsts]], end_ns[kept[lasts]]


def _levels(view: _View, rows: range, channels: range, cells: float, of_one_event: bool) -> np.ndarray:
    """(row of the level, channel) as pixels, each of which is going to stand for so many `cells`."""
    stored = view.map
    level_rows = range(rows.start // view.step, math.ceil(rows.stop / view.step))
    if view.step > 1:
        codes = stored.arrays.rectangle(summary.PEAK_ARRAYS[view.step], (), level_rows, channels)
    elif of_one_event or len(view.channels) <= _FEW_CHANNELS:
        codes = stored.arrays.rectangle("energy", _SINGLE, rows, channels)
    else:
        wider = stored.around(rows, FADE_ROWS)
        codes = stored.arrays.rectangle("energy", _SINGLE, wider, channels)
        codes = without_fades(codes, stored.dof, stored.layout.gauge_channels)[:, as_slice(rows, wider.start)]
    blocks = np.array(level_rows) * view.step // summary.BLOCK_ROWS
    quiet = _quiet(stored, range(blocks[0], blocks[-1] + 1), channels)[view.bands][:, blocks - blocks[0]]
    is_known = (codes[0] >= LOWEST) & (quiet[0] != UNKNOWN)
    codes = codes[view.bands]
    dof = stored.dof[view.bands]
    if of_one_event and view.step == 1:
        codes = encode(np.tensordot(dof / dof.sum(), decode(codes) / decode(quiet), 1))[None]
        quiet = np.full_like(codes, ZERO_DB_CODE)
        dof = dof.sum(keepdims=True)
    highest = np.zeros(is_known.shape, np.int16)
    for band, reach in enumerate(noise_reach_db(dof, cells)):
        np.maximum(highest, codes[band].astype(np.int16) - quiet[band] - round(reach / DB_PER_CODE), out=highest)
    return np.where(is_known, highest + 1, MISSING).astype(np.uint8)


def noise_reach_db(dof: np.ndarray, cells: float) -> np.ndarray:
    """The level that the largest of so many cells of Gaussian noise exceeds in `_NOISE_SHARE` of all cases.

    A cell's energy over its mean is chi-squared with `dof` degrees of freedom, over `dof`.
    """
    chance_of_one = -math.expm1(math.log1p(-_NOISE_SHARE) / cells)
    return 10 * np.log10(chdtri(dof, chance_of_one) / dof)


def _quiet(stored: StoredMap, blocks: range, channels: range) -> np.ndarray:
    """(band, block, channel) codes. An event that fills some blocks is not taken for their quiet level."""
    count = stored.arrays.documents[summary.QUIET]["shape"][1]
    wider = overlap(range(blocks.start - _QUIET_BLOCKS, blocks.stop + _QUIET_BLOCKS), range(count))
    quiet = stored.arrays.rectangle(summary.QUIET, (), wider, channels)
    quiet[quiet == UNEXAMINED] = UNKNOWN
    floors = []
    for band in quiet:
        floor = opening(band, _QUIET_BLOCKS)
        floors.append(np.where(floor == UNKNOWN, band.min(axis=0), floor))
    return np.array(floors)[:, as_slice(blocks, wider.start)]
