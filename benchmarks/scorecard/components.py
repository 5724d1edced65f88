"""From a peer's mask of detections to catalog rows: connected components, each with a kind and a speed."""

import numpy as np
import pandas as pd
from scipy import ndimage

from .cases import ROW_COLUMNS, Case
from .waterfall import FRAME_S

JOIN_S = 2.0  # detections this close are one event
JOIN_M = 100.0
WIDE_SHARE = 0.5  # of the channels
WIDE_ONSET_S = 3.0  # the interquartile range of an arrival's onsets is under this
TRACK_CORRELATION = 0.9  # of place with time
TRACK_LENGTH_M = 80.0
FASTEST_TRACK_MPS = 60.0


def rows_from_mask(detected: np.ndarray, strength: np.ndarray, time_s: np.ndarray, case: Case) -> pd.DataFrame:
    """`detected` (bool) and `strength` (positive where detected) are (n_frames, n_channels)."""
    distance_m = case.distance_m
    join_channels = min(round(JOIN_M / (distance_m[1] - distance_m[0])), len(distance_m) // 10)
    joined = ndimage.maximum_filter(detected, (round(JOIN_S / FRAME_S) + 1, join_channels + 1))
    labels = ndimage.label(joined)[0] * detected
    rows = []
    for number, (frames, channels) in enumerate(ndimage.find_objects(labels), 1):
        weight = np.where(labels[frames, channels] == number, strength[frames, channels], 0)
        rows.append(_describe(weight, time_s[frames], distance_m[channels], len(distance_m)))
    return pd.DataFrame(rows, columns=ROW_COLUMNS).astype(dict.fromkeys(ROW_COLUMNS[1:], float))


def _describe(weight: np.ndarray, time_s: np.ndarray, distance_m: np.ndarray, cable_channels: int) -> dict:
    peak_frame, peak_channel = np.unravel_index(weight.argmax(), weight.shape)
    row = {
        "kind": "vibration",
        "start_s": time_s[0],
        "end_s": time_s[-1] + FRAME_S,
        "peak_s": time_s[peak_frame],
        "start_m": distance_m[0],
        "end_m": distance_m[-1],
        "peak_m": distance_m[peak_channel],
    }
    onsets_s = time_s[(weight > 0).argmax(axis=0)][weight.any(axis=0)]
    if len(onsets_s) >= WIDE_SHARE * cable_channels and np.ptp(np.quantile(onsets_s, [0.25, 0.75])) < WIDE_ONSET_S:
        return row | {"kind": "cable-wide"}

    active = weight.any(axis=1)
    centre_m = weight[active] @ distance_m / weight[active].sum(axis=1)
    if len(centre_m) > 3 and np.ptp(centre_m) >= TRACK_LENGTH_M:
        speed_mps = np.polyfit(time_s[active], centre_m, 1)[0]
        if abs(np.corrcoef(time_s[active], centre_m)[0, 1]) >= TRACK_CORRELATION and abs(speed_mps) < FASTEST_TRACK_MPS:
            return row | {"kind": "moving", "speed_mps": speed_mps}
    return row
