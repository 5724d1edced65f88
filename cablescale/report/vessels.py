"""Vessel tracks, thinned to fit the page."""

import numpy as np
import pandas as pd

from cablescale.catalog.table import nanoseconds

_POINTS_PER_TRACK = 6  # at least, on average. Beyond that, whole tracks are left out


def thinned_tracks(tracks: pd.DataFrame, wanted_mmsi: pd.Series, most_points: int) -> pd.DataFrame:
    """In order of track and time. The tracks of the wanted vessels are the last to go, and the turns of each."""
    tracks = tracks.dropna(subset=["track", "time", "latitude", "longitude"]).sort_values(["track", "time"])
    if len(tracks) > most_points:
        firsts = tracks.drop_duplicates("track")
        is_wanted = firsts["mmsi"].isin(wanted_mmsi.dropna()).to_numpy(bool)
        kept = firsts["track"].iloc[np.argsort(~is_wanted, kind="stable")[: most_points // _POINTS_PER_TRACK]]
        tracks = tracks[tracks["track"].isin(kept)]
    while len(tracks) > most_points:
        error = _error_without(tracks)
        error[::2] = np.inf  # two neighbours never go at once
        count = min(len(tracks) - most_points, (np.isfinite(error).sum() + 1) // 2)
        if not count:
            break
        tracks = tracks.iloc[np.sort(np.argsort(error, kind="stable")[count:])]
    return tracks


def _error_without(tracks: pd.DataFrame) -> np.ndarray:
    """In degrees: how far each point lies from where its neighbours put the vessel. Infinite at a track's ends."""
    time = nanoseconds(tracks["time"])
    latitude = tracks["latitude"].to_numpy()
    longitude = np.unwrap(tracks["longitude"].to_numpy(), period=360)
    share = (time[1:-1] - time[:-2]) / np.maximum(time[2:] - time[:-2], 1)

    def off_line(values: np.ndarray) -> np.ndarray:
        return values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])

    north = off_line(latitude)
    east = off_line(longitude)
    error = np.hypot(north, east * np.cos(np.radians(latitude[1:-1])))
    track = tracks["track"].to_numpy(int)
    return np.pad(np.where(track[2:] == track[:-2], error, np.inf), 1, constant_values=np.inf)
