"""The cost of pictures on a month of 100 km at 10 m and 200 Hz: `python benchmarks/pictures.py`.

Such a map is 360 GB. This one repeats a block of Gaussian noise and fading through symbolic links, so every chunk is
read and decoded, but from the system's cache. One cell on day 20 is 15 dB loud, and each picture must show it.
"""

import argparse
import json
import math
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cablescale
from cablescale.archive.base import iso_time
from cablescale.catalog.plots.plotting import save
from cablescale.catalog.table import empty_events, to_parquet_bytes
from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions
from cablescale.detection.activity import encode
from cablescale.detection.grid import MapGrid
from cablescale.pictures import summary
from cablescale.pictures.stored_map import StoredMap
from cablescale.pictures.waterfall import draw_waterfall
from cablescale.pipeline.activity.chunks import CHUNK_ROWS, ChunkGrid, compress
from cablescale.pipeline.activity.metadata import bands_of
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.stages.map_pictures import MOST_OVERVIEW_CELLS
from cablescale.pipeline.tasks.jobs import SummaryJob
from cablescale.pipeline.tasks.passes import summarise_block

LAYOUT = Layout(200.0, 10.0 * np.arange(10_000), 20.0, is_rate=True)
CALIBRATION = SimpleNamespace(layout=LAYOUT, options=DetectorOptions(), templates=0)
START_NS = 1_735_689_600 * 10**9
CELL_S = 1.28
BLOCKS = 1984  # 30 days
BLOCK = summary.BLOCK_ROWS
EVENT_ROW, EVENT_CHANNEL = 1320 * BLOCK + 500, 4400
FADES_PER_KM_HOUR = 10
KINDS = 4  # of block, which differ in their noise


def noise(rng: np.random.Generator, dof: np.ndarray) -> np.ndarray:
    """(band, row, channel) energies of one block. Fades of 10 to 20 dB last for 2 to 15 minutes."""
    energy = np.array([rng.standard_gamma(each / 2, (BLOCK, BLOCK), np.float32) for each in dof]) * 2 / dof.sum()
    for _ in range(round(FADES_PER_KM_HOUR * BLOCK / 100 * BLOCK * CELL_S / 3600)):
        shape = np.exp(-(((np.arange(BLOCK) - rng.uniform(0, BLOCK)) / rng.uniform(25, 175)) ** 2))
        channel = rng.integers(BLOCK)
        energy[:, :, channel : channel + 2] *= (10 ** (rng.uniform(1, 2) * shape))[:, None]
    return energy


def build(out: Path) -> Path:
    """A run folder. Returns the epoch's group."""
    grid = MapGrid(LAYOUT, [(START_NS, BLOCKS * BLOCK * 256)])
    _, dof = bands_of(CALIBRATION)
    chunks = ChunkGrid(grid.rows, len(LAYOUT.distance_m), 256, len(dof), 0)
    MapTree(Folder(out), ["north"]).describe("north", 0, "key", chunks, grid, CALIBRATION)
    group = out / "activity.zarr/north/epoch_0"
    extent = {"start_time": iso_time(START_NS), "end_time": iso_time(START_NS + round(grid.rows * CELL_S * 1e9))}
    cable = {"name": "north", **extent, "start_m": 0, "end_m": 99_990, "epochs": [{"activity": "north/epoch_0"}]}
    (out / "run.json").write_text(json.dumps({"cables": [cable]}))
    (out / "events.parquet").write_bytes(to_parquet_bytes(empty_events()))

    rng = np.random.default_rng(0)
    energies = [noise(rng, dof) for _ in range(KINDS + 1)]
    energies[-1][0, EVENT_ROW % BLOCK, EVENT_CHANNEL % BLOCK] = 10**1.5 * dof[0] / dof.sum()
    cells = [np.array([encode(energy)] * 2) for energy in energies]
    blocks = []
    for codes in cells:
        places = chunks.places(range(BLOCK), range(BLOCK))
        parts = [codes[..., row * CHUNK_ROWS :, column * 256 :][..., :CHUNK_ROWS, :256] for row, column in places]
        job = SummaryJob(
            range(BLOCK), range(BLOCK), chunks, list(zip(places, map(compress, parts), strict=True)), dof, 2
        )
        started = time.process_time()
        blocks.append(summarise_block(job))
        seconds = time.process_time() - started
    print(f"Summarising: {seconds * 1e3:.0f} ms a block, {seconds * BLOCKS * 10 / 60:.0f} min of a core for the month")

    write_linked(group / "energy/c/0/0", cells, (CHUNK_ROWS, 256), 1)
    stored = 0
    for name, step in summary.STEPS.items():
        stored += write_linked(
            group / name / "c/0", [each[name] for each in blocks], (summary.chunk_rows(name), BLOCK), step
        )
    print(f"Coarse levels: {stored / 1e9:.1f} GB, {stored / (grid.rows * 256 * 10_000 * 4):.3%} of the samples")
    return group


def write_linked(folder: Path, kinds: list[np.ndarray], chunk: tuple[int, int], step: int) -> int:
    """Rows of chunks that are alike are links to one. Returns the bytes that they stand for."""
    rows, width = chunk
    block_rows = BLOCK // step
    made: dict[tuple, tuple[Path, int]] = {}
    total = 0
    for index in range(BLOCKS * block_rows // rows):
        blocks = range(index * rows // block_rows, math.ceil((index + 1) * rows / block_rows))
        content = (index * rows % block_rows, *(-1 if each == EVENT_ROW // BLOCK else each % KINDS for each in blocks))
        path = folder / str(index)
        if content in made:
            path.symlink_to(made[content][0])
        else:
            path.mkdir(parents=True)
            for column in range(math.ceil(10_000 / width)):
                block_column, left = divmod(column * width, BLOCK)
                own = [kind if kind >= 0 or block_column == EVENT_CHANNEL // BLOCK else 0 for kind in content[1:]]
                values = np.concatenate([kinds[kind] for kind in own], axis=-2)
                (path / str(column)).write_bytes(compress(values[..., content[0] :, left:][..., :rows, :width]))
            made[content] = path, sum(file.stat().st_size for file in path.iterdir())
        total += made[content][1]
    return total


def level_at(ax: Axes, seconds: float, metres: float) -> float:
    """The highest within a pixel of this place, in the picture as it was saved."""
    levels = ax.images[0].get_array()
    left, right, bottom, top = ax.images[0].get_extent()
    day = (START_NS / 1e9 + seconds) / 86400
    row = int((metres / 1000 - bottom) / (top - bottom) * levels.shape[0])
    column = int((day - left) / (right - left) * levels.shape[1])
    return levels[row - 1 : row + 2, column - 1 : column + 2].max()


def timed(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def main(keep: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        group = build(out)
        catalog = cablescale.open_catalog(out)
        event_s = EVENT_ROW * CELL_S
        event_m = EVENT_CHANNEL * 10.0
        print("| hours | km | seconds | the loud cell, dB | pixels over 6 dB |\n|---|---|---|---|---|")
        for hours, km in [(9999, 999), (9999, 0.2), (168, 999), (68, 999), (9, 999), (1.1, 999), (0.2, 2)]:
            ax = Figure(figsize=(11, 5.5), layout="constrained").subplots()
            ranges = {
                "time": event_s + np.array([-1800, 1800]) * hours,
                "distance": event_m + np.array([-500, 500]) * km,
            }
            started = time.process_time()
            catalog.plot(ax=ax, **ranges)
            save(ax, (keep or out) / f"{hours}h-{km}km.png")
            seconds = time.process_time() - started
            levels = ax.images[0].get_array()
            loud_db = level_at(ax, event_s, event_m)
            shown = f"{min(hours, BLOCKS * BLOCK * CELL_S / 3600):g} | {min(km, 100):g}"
            print(f"| {shown} | {seconds:.1f} | {loud_db:.1f} | {(levels > 6).mean():.3%} |")
        stored = StoredMap.open(lambda file: (group / file).read_bytes())
        seconds = timed(lambda: draw_waterfall([stored], stored.extent, (8192, 1536), most_cells=MOST_OVERVIEW_CELLS))
        print(f"The report's overview: {seconds:.0f} s")
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Write the pictures here.")
    main(parser.parse_args().keep)
