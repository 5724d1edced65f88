"""Pass 2: everything that stands out in one tile, down to a floor far under any usual threshold."""

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.background.maps import Maps, make_maps
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, DETECTION_DTYPE, ONSET, PULSE, SLICE, STEP, TRANSIENT
from cablescale.detection.searching.arrivals import find_arrivals
from cablescale.detection.searching.footprints import footprints
from cablescale.detection.searching.lasting import find_lasting
from cablescale.detection.searching.loads import find_loads
from cablescale.detection.searching.lone import remove_lone_bursts
from cablescale.detection.searching.tracks import find_tracks
from cablescale.detection.searching.transients import find_transients
from cablescale.detection.significance import HIGH_BANDS, LOW_BANDS, MEAN, to_scores
from cablescale.detection.statistics import registry
from cablescale.detection.statistics.energy import PEAK_DTYPE, WIDE_CHANNELS, Window, energy_peaks
from cablescale.detection.tile import Tile

WINDOWS = (Window(1, 1), Window(3, 1), Window(6, 3), Window(16, 8))
SEA_CENTRE_SLACK = 3  # on low_hz * high_hz, which goes in factors of 2: it admits the octave over the sea's
CLEAR_ONSET_SIGMAS = TUNING.floor_sigma + 2  # of an onset that times a detection


def search_tile(tile: Tile) -> np.ndarray:
    """The detections that touch the tile's core. Its neighbours report some too, and association joins those."""
    maps = make_maps(tile)
    if maps is None:
        return np.zeros(0, DETECTION_DTYPE)
    loads = find_loads(maps)  # a burst of one channel is noise to them, so they see it
    maps, lone, bursty = remove_lone_bursts(maps)
    onsets = _triggers(tile, ONSET)
    calm = None if np.array_equal(maps.calm, maps.examined) else maps.calm  # which saves the masking
    peaks = energy_peaks(maps.brief, maps.dof, WINDOWS, WIDE_CHANNELS, bursty, calm)
    peaks = np.concatenate([peaks, _as_peaks(maps, onsets)])
    level_db, sigmas = footprints(maps.brief, maps.dof, peaks, calm=calm)
    tracks, on_track = find_tracks(maps, level_db, sigmas)
    arrivals = find_arrivals(maps, level_db, sigmas, on_track)
    brief = np.concatenate([arrivals, find_transients(maps, level_db, sigmas, on_track, bursty)])
    _time_by_onsets(brief, onsets, maps)
    jumps = _triggers(tile, COMMON_JUMP)
    jumps["test"] = registry.COMMON_JUMP
    detections = np.concatenate([tracks, brief, lone, find_lasting(maps), loads, jumps])
    detections["score"] = _scores(maps, detections)
    return detections[_touches_core(tile, detections)]


def _scores(maps: Maps, detections: np.ndarray) -> np.ndarray:
    """(detection), from the Gaussian deviates that their `score` holds so far."""
    is_noise = np.isin(detections["family"], (TRANSIENT, PULSE, STEP)) & _peaks_in_calm(maps, detections)
    cell_size = maps.tile.layout.spacing_m * maps.cell_s
    groups = _noise_groups(maps, detections)
    is_broad = np.isin(detections["family"], (TRANSIENT, ARRIVAL)) & (detections["test"] == registry.WIDE_ENERGY)
    is_slow = (detections["family"] == STEP) & (detections["end_ns"] - detections["start_ns"] > TUNING.repeat_s * 1e9)
    is_rare = is_broad | is_slow | (detections["family"] == SLICE)
    calm_cells = int(np.count_nonzero(maps.calm))
    return to_scores(detections["score"], groups, is_noise, is_rare, calm_cells, cell_size)


def _noise_groups(maps: Maps, detections: np.ndarray) -> np.ndarray:
    """(detection): which of the `NOISE_GROUPS` each is scored against."""
    sea_hz = np.float32(maps.bands_hz[-2, 1] if len(maps.bands_hz) > 2 else 0)
    of_the_sea = detections["high_hz"] <= sea_hz
    # The next octave has few samples, and the microseism and the laser give it as heavy a tail.
    is_centred_low = detections["low_hz"] * detections["high_hz"] < SEA_CENTRE_SLACK * sea_hz**2
    of_the_sea |= (detections["family"] == TRANSIENT) & is_centred_low
    return np.select([np.isfinite(detections["jump"]), of_the_sea], [MEAN, LOW_BANDS], HIGH_BANDS)


def _peaks_in_calm(maps: Maps, detections: np.ndarray) -> np.ndarray:
    rows, channels = maps.calm.shape
    row = np.searchsorted(maps.tile.end_ns, detections["peak_ns"]).clip(max=rows - 1)
    channel = np.interp(detections["peak_m"], maps.tile.layout.distance_m, np.arange(channels)).round().astype(int)
    return maps.calm[row, channel]


def _triggers(tile: Tile, family: bytes) -> np.ndarray:
    """Those in the tile, in a fixed order."""
    triggers = tile.triggers[tile.triggers["family"] == family]
    distance_m = tile.layout.distance_m
    inside = (triggers["start_ns"] >= tile.start_ns[0]) & (triggers["start_ns"] < tile.end_ns[-1])
    inside &= (triggers["peak_m"] >= distance_m[0]) & (triggers["peak_m"] <= distance_m[-1])
    triggers = triggers[inside]
    return triggers[np.lexsort([triggers[name] for name in ("score", "end_m", "peak_m", "start_ns")])]


def _as_peaks(maps: Maps, onsets: np.ndarray) -> np.ndarray:
    """An onset of one frame is a peak of its cell, where it is diluted."""
    tile = maps.tile
    distance_m = tile.layout.distance_m
    first = np.searchsorted(distance_m, onsets["start_m"])
    middle = np.searchsorted(distance_m, onsets["peak_m"])
    last = np.searchsorted(distance_m, onsets["end_m"]).clip(max=len(distance_m) - 1)
    peaks = np.zeros(len(onsets), PEAK_DTYPE)
    peaks["row"] = np.searchsorted(tile.end_ns, onsets["start_ns"] + (onsets["end_ns"] - onsets["start_ns"]) // 2)
    peaks["row"] = peaks["row"].clip(max=len(tile.end_ns) - 1)
    peaks["duration"] = 1
    peaks["channel"] = middle
    peaks["width"] = 2 * np.maximum(middle - first, last - middle) + 1
    peaks["stop_band"] = 1
    peaks["sigmas"] = onsets["score"]
    share = (onsets["end_ns"] - onsets["start_ns"]) / 1e9 / maps.cell_s
    peaks["excess"] = share * (10 ** (onsets["contrast_db"] / 10) - 1)
    # One that the cells do not bear out was a lone burst, or the start of something that lasts.
    is_shown = 2 * _summed_excess(maps, peaks["row"], first, last) > peaks["excess"] * (last + 1 - first)
    return peaks[is_shown & maps.examined[peaks["row"], middle]]


def _summed_excess(maps: Maps, peak_rows: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(peak): the mean ratio over layers and bands, less 1, summed in its row from its `first` channel to the last."""
    rows, row_of = np.unique(peak_rows, return_inverse=True)
    excess = np.full((len(rows), maps.examined.shape[1]), -1, np.float32)
    for layer in maps.brief:
        for ratio, weight in zip(layer, maps.dof / maps.dof.sum() / len(maps.brief), strict=True):
            excess += np.float32(weight) * ratio[rows]
    sums = np.pad(np.cumsum(excess, axis=1, dtype=float), ((0, 0), (1, 0)))
    return sums[row_of, last + 1] - sums[row_of, first]


def _time_by_onsets(found: np.ndarray, onsets: np.ndarray, maps: Maps) -> None:
    """Start each detection, in place, at the first clear onset in its first cell or the one before."""
    clear = onsets[onsets["score"] > CLEAR_ONSET_SIGMAS]
    cell_ns = round(maps.cell_s * 1e9)
    firsts = np.searchsorted(clear["start_ns"], found["start_ns"] - cell_ns)
    stops = np.searchsorted(clear["start_ns"], found["start_ns"] + cell_ns - cell_ns // 100)
    layout = maps.tile.layout
    arrival_width_m = min(WIDE_CHANNELS // 2, len(layout.distance_m) // 4) * layout.spacing_m
    for index in np.flatnonzero(stops > firsts):
        near = clear[firsts[index] : stops[index]]
        here = (near["peak_m"] >= found["start_m"][index]) & (near["peak_m"] <= found["end_m"][index])
        if found["family"][index] == ARRIVAL:  # a local event in its way is not its start
            here &= near["end_m"] - near["start_m"] >= arrival_width_m
        if here.any():
            found["start_ns"][index] = near["start_ns"][here][0]
    found["peak_ns"] = np.maximum(found["peak_ns"], found["start_ns"])


def _touches_core(tile: Tile, found: np.ndarray) -> np.ndarray:
    """By its box, with a margin: two tiles may place it a little apart, and neither may leave it to the other."""
    window = tile.window
    rows = np.array([window.core_rows.start, window.core_rows.stop - 1]) - window.rows.start
    channels = np.array([window.core_channels.start, window.core_channels.stop - 1]) - window.channels.start
    low_m, high_m = tile.layout.distance_m[channels]
    margin_m = TUNING.link_channels * tile.layout.spacing_m
    margin_ns = np.where(found["family"] == SLICE, 0, round(TUNING.link_s * 1e9))
    in_time = found["end_ns"] > tile.start_ns[rows[0]] - margin_ns
    in_time &= found["start_ns"] < tile.end_ns[rows[1]] + margin_ns
    return in_time & (found["end_m"] >= low_m - margin_m) & (found["start_m"] <= high_m + margin_m)
