"""Times the routines that cablescale has of its own against the library calls that could replace them.

    python benchmarks/own_code.py

Times are processor time on one core, the best of several repeats. Each pair is checked to give the same result.
"""

import tempfile
import time
import timeit

import numpy as np
import xarray as xr
import zarr
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from zarr.codecs import ZstdCodec

from cablescale.archive.opening import open_archive
from cablescale.archive.options import ReadOptions
from cablescale.core.boxes import Boxes, connect, meeting
from cablescale.core.robust import nanmedian, nanquantile
from cablescale.detection.background.map_kernels import grey_opening
from cablescale.detection.baseline import running

REPEATS = 7
TILE = (1280, 1088)  # rows and channels, with the halo
BLOCKS = (320, 1088)
BOXES = 5000
STORE = (8192, 1024)
CHUNKS = (2048, 256)


def seconds(function):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=REPEATS))


def compare(name, ours, theirs):
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-5)
    own_s = seconds(ours)
    print(f"| {name} | {1e3 * own_s:.2f} | {seconds(theirs) / own_s:.1f} |")


def compare_quantiles(random):
    values = random.gamma(4, size=(48, 288)).astype(np.float32)
    values[random.random(values.shape) < 0.02] = np.nan
    compare("nanmedian", lambda: nanmedian(values, 0), lambda: np.nanmedian(values, 0))
    compare(
        "nanquantile", lambda: nanquantile(values, 0.25, 0), lambda: np.nanquantile(values, 0.25, 0, method="midpoint")
    )


def compare_filters(random):
    blocks = random.gamma(4, size=BLOCKS).astype(np.float32)
    tile = random.gamma(4, size=TILE).astype(np.float32)
    compare("running", lambda: running(blocks, 11, np.maximum), lambda: ndimage.maximum_filter1d(blocks, 11, 0)[5:-5])
    compare(
        "grey_opening", lambda: grey_opening(tile, 13), lambda: ndimage.grey_opening(tile, (13, 1), mode="constant")
    )


def meeting_by_tree(boxes):
    """A tree holds points, so each box asks for all centres that the largest could reach it from."""
    sides = np.column_stack([boxes.end - boxes.start, boxes.high - boxes.low])
    unit = sides.max(0)
    centres = (np.column_stack([boxes.start, boxes.low]) + sides / 2) / unit
    tree = KDTree(centres)
    near = tree.sparse_distance_matrix(tree, 1, p=np.inf, output_type="ndarray")
    a = near["i"]
    b = near["j"]
    meet = (abs(centres[a] - centres[b]) <= (sides[a] + sides[b]) / unit / 2).all(1)
    return np.divmod(np.sort(a[meet] * len(sides) + b[meet]), len(sides))


def connect_by_scipy(count, pairs):
    graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(count, count))
    _, labels = csgraph.connected_components(graph, directed=False)
    _, lowest = np.unique(labels, return_index=True)
    return lowest[labels]


def compare_boxes(random):
    """An hour of 100 km: brief, narrow detections, and one long and one wide."""
    start = random.uniform(0, 3600, BOXES)
    low = random.uniform(0, 100_000, BOXES)
    boxes = Boxes(start, start + random.exponential(6, BOXES), low, low + random.exponential(80, BOXES))
    boxes.end[0] += 600
    boxes.high[1] += 10_000
    compare("meeting", lambda: meeting(boxes, boxes), lambda: meeting_by_tree(boxes))
    grown = boxes.grown(5, 100)
    pairs = meeting(grown, grown)
    compare("connect", lambda: connect(BOXES, pairs), lambda: connect_by_scipy(BOXES, pairs))


def compare_readers(random, path):
    values = random.standard_normal(STORE, np.float32)
    encoding = {"strain": {"chunks": CHUNKS, "compressors": ZstdCodec()}}
    xr.Dataset({"strain": (("time", "distance"), values)}).to_zarr(path, encoding=encoding, consolidated=False)
    (epoch,) = open_archive(path, ReadOptions(rate=100, spacing=10, gauge_length=10)).epochs
    array = zarr.open_array(f"{path}/strain", mode="r")

    def ours():
        return [block.values[-1].copy() for block in epoch.reader(0, STORE[0]).blocks(0, STORE[0], 0, CHUNKS[1])]

    def theirs():
        return [array[first : first + CHUNKS[0], : CHUNKS[1]][-1] for first in range(0, STORE[0], CHUNKS[0])]

    compare("Zarr reader", ours, theirs)


def main():
    random = np.random.default_rng(0)
    print("| ours | ms | the library's time over ours |\n|---|---|---|")
    compare_quantiles(random)
    compare_filters(random)
    compare_boxes(random)
    with tempfile.TemporaryDirectory() as scratch:
        compare_readers(random, f"{scratch}/store.zarr")


if __name__ == "__main__":
    main()
