"""Activity maps of Gaussian noise, stored and summarised as a scan does it."""

from types import SimpleNamespace

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions
from cablescale.detection.activity import encode
from cablescale.detection.grid import MapGrid
from cablescale.pictures.stored_map import Arrays, StoredMap
from cablescale.pipeline.activity.chunks import ChunkGrid
from cablescale.pipeline.activity.metadata import array_documents, bands_of
from cablescale.pipeline.activity.store import MapStore
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.stages.map_levels import MapLevels

RATE_HZ = 64.0
SECOND = 10**9  # and a cell
BAND_HZ = (4.0, 32.0)  # three bands, of 32, 16 and 8 samples a cell


def layout_of(channels):
    return Layout(RATE_HZ, 10.0 * np.arange(channels), 10.0, is_rate=True)


def noise(rows, channels, seed=0):
    """(band, row, channel) energies, on channels whose levels differ."""
    rng = np.random.default_rng(seed)
    gains = rng.lognormal(0, 0.2, channels).astype(np.float32)
    return np.array([rng.standard_gamma(dof / 2, (rows, channels), np.float32) * gains for dof in (32, 16, 8)]) / 32


class Scan:
    """`stints` are (start in seconds, rows). `blocks` lists those that were summarised, by their first row."""

    is_local = True

    def __init__(self, path, energy, stints=None):
        bands, rows, channels = energy.shape
        layout = layout_of(channels)
        grid = MapGrid(layout, [(start * SECOND, count * 64) for start, count in stints or [(0, rows)]])
        assert grid.rows == rows
        chunks = ChunkGrid(rows, channels, min(channels, 256), bands, 0)
        self.folder = Folder(path)
        self.store = MapStore(self.folder, "map", chunks)
        activity = chunks.blank(rows, channels)
        activity.energy[0] = np.where(energy > 0, encode(energy), 0)
        self.codes = activity.energy[0]
        self.store.put(chunks.cut(activity, range(rows), range(channels)))
        calibration = SimpleNamespace(layout=layout, options=DetectorOptions(band_hz=BAND_HZ))
        arrays = Arrays(lambda file: self.folder.read(f"map/{file}"), array_documents(chunks))
        self.map = StoredMap(arrays, layout, *bands_of(calibration), grid.times_ns)

    def summarise(self, keys=None):
        self.blocks = []
        levels = MapLevels(self.folder, "map", self.store, self.map, Checkpoints(self.folder, "cable"), "levels")
        levels.update(keys or ["key"] * -(-len(self.map.rows) // 1024), self)
        return self

    def in_order(self, function, jobs):
        for job in jobs:
            self.blocks.append(job.rows.start)
            yield function(job)
