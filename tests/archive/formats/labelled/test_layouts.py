import json
import pickle
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numcodecs import LZ4, Delta, Zlib
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, TransposeCodec

from cablescale.archive.summary import describe
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import assert_holds, dataset, noise, opened, read_all, to_zarr

FACTS = {"rate": 100, "spacing": 4, "gauge_length": 8, "start": "2024-05-01T12:00:00"}


@pytest.mark.parametrize("write", stores.LAYOUTS)
def test_every_layout_gives_the_same_data(write, tmp_path):
    truth = noise()
    archive = opened(write(truth, tmp_path / "source"))
    assert_holds(archive, truth)
    reader = pickle.loads(pickle.dumps(archive.epochs[0].reader(130, 470, 5, 19)))
    position = 130
    for block in reader.blocks(130, 470, 5, 19):
        assert (block.first, block.values.dtype, block.values.flags.c_contiguous) == (position, np.float32, True)
        np.testing.assert_array_equal(block.values, truth.values[position : position + len(block.values), 5:19])
        position += len(block.values)
    assert position == 470
    assert json.loads(json.dumps(describe(archive)))["epochs"][0]["channels"] == 24


@pytest.mark.parametrize("write", [stores.transposed, stores.xarray_v2, stores.dasstore, stores.ooi, stores.netcdf3])
def test_a_square_array_is_not_turned(write, tmp_path):
    truth = noise(40, 40)
    assert_holds(opened(write(truth, tmp_path / "source")), truth)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(20, 400), st.integers(3, 30), st.booleans(), st.booleans(), st.sampled_from([2, 3]), st.data())
def test_any_chunking_order_and_direction_give_the_same_values(
    tmp_path_factory, samples, channels, turned, backwards, version, draws
):
    truth = noise(300, 24)
    data = dataset(truth).isel(distance=slice(None, None, -1 if backwards else 1))
    data, chunks = (data.transpose(), (channels, samples)) if turned else (data, (samples, channels))
    archive = opened(to_zarr(data, tmp_path_factory.mktemp("store"), version, chunks=chunks))
    assert_holds(archive, truth)
    first, stop = sorted(draws.draw(st.sets(st.integers(0, 300), min_size=2, max_size=2)))
    left, right = sorted(draws.draw(st.sets(st.integers(0, 24), min_size=2, max_size=2)))
    np.testing.assert_array_equal(
        archive.epochs[0].read(first, stop, left, right), truth.values[first:stop, left:right]
    )
    edges = [0, *range(channels, 24, channels), 24]
    assert archive.epochs[0].channel_edges.tolist() == (sorted(24 - edge for edge in edges) if backwards else edges)


@pytest.mark.parametrize(
    "encoding",
    [
        {"compressors": None},
        {"compressors": (BloscCodec(shuffle="bitshuffle"), Crc32cCodec())},
        {"compressors": GzipCodec(), "filters": TransposeCodec(order=(1, 0)), "serializer": BytesCodec(endian="big")},
        {"serializer": ShardingCodec(chunk_shape=(50, 5), index_location="start"), "compressors": None},
        {"serializer": ShardingCodec(chunk_shape=(50, 5), index_codecs=[BytesCodec()]), "compressors": None},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"zarr_format": 2, "order": "F", "compressors": LZ4()},
        {"zarr_format": 2, "compressors": Zlib(), "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"zarr_format": 2, "filters": [Delta("<f4")]},
    ],
)
def test_codec_chains_decode_as_zarr_wrote_them(encoding, tmp_path):
    truth = noise()
    zarr.create_array(tmp_path / "bare", data=truth.values, chunks=(250, 10), **encoding)
    archive = opened(tmp_path / "bare", **FACTS)
    assert_holds(archive, truth)
    assert any("first is taken as time" in note for note in archive.assumptions)


def test_an_array_inside_a_store_or_a_subgroup_finds_its_coordinates(tmp_path):
    truth = noise()
    assert_holds(opened(stores.xarray_v3(truth, tmp_path / "store") / "strain"), truth)
    dataset(truth).to_zarr(tmp_path / "nested", group="cable/north", consolidated=False)
    assert_holds(opened(tmp_path / "nested"), truth)


@pytest.mark.parametrize(
    "distance_m", [np.arange(24) * 20.0, np.cumsum(np.tile([2.0, 3.0, 11.0], 8)), np.arange(24) * 4.0 - 300]
)
def test_sparse_uneven_and_negative_distances_stay_true(distance_m, tmp_path):
    (epoch,) = opened(to_zarr(dataset(noise()).assign_coords(distance=distance_m), tmp_path / "store")).epochs
    np.testing.assert_array_equal(epoch.distance_m, distance_m)
    assert epoch.gauge_m == 8


def test_every_fifth_channel_number_is_scaled_by_the_spacing():
    data = dataset(noise()).rename(distance="channel").assign_coords(channel=100 + 5 * np.arange(24))
    np.testing.assert_array_equal(opened(data.assign_attrs(dx=2.0)).epochs[0].distance_m, 200 + 10 * np.arange(24))
    with pytest.raises(CablescaleError, match="--spacing"):
        opened(data)
    data = data.assign_coords(distance=("channel", 7.0 * np.arange(24)))
    np.testing.assert_array_equal(opened(data).epochs[0].distance_m, 7 * np.arange(24))


@pytest.mark.parametrize(
    ("name", "attrs", "quantity", "is_rate", "to_strain"),
    [
        ("strain", {"units": "nanostrain"}, "strain", False, 1e-9),
        ("data", {"data_units": "µε / s"}, "strain_rate", True, 1e-6),
        ("data", {"unit": "(nm/m)/s"}, "strain_rate", True, 1e-9),
        ("strain", {"units": "s-1"}, "strain_rate", True, 1.0),
        ("StrainRate", {}, "strain_rate", True, 1.0),
        ("strain_rate", {"units": "Hz * nm / m ** 2 / s"}, "strain_rate", True, None),
        ("data", {"units": "rad"}, "phase", False, None),
        ("data", {"data_type": "phase_rate"}, "phase_rate", True, None),
        ("data", {"units": "counts"}, "counts", False, None),
        ("data", {"units": "mm/s"}, "velocity", True, 1e-3),
    ],
)
def test_the_quantity_and_its_scale_come_from_names_and_units(name, attrs, quantity, is_rate, to_strain):
    (epoch,) = opened(dataset(noise(), name)[name].assign_attrs(attrs)).epochs
    assert (epoch.quantity, epoch.is_rate, epoch.to_strain) == (quantity, is_rate, to_strain)


@pytest.mark.parametrize("write", [stores.xarray_v3, stores.descending])
def test_velocity_becomes_its_gradient_over_the_gauge(write, tmp_path):
    seconds, metres = np.arange(50)[:, None], 4.0 * np.arange(24)
    truth = stores.Truth((seconds * metres**2).astype(np.float32))
    (epoch,) = opened(write(truth, tmp_path / "store"), quantity="velocity", distance_range=(10, 70)).epochs
    np.testing.assert_array_equal(epoch.distance_m, np.arange(12, 70, 4))
    np.testing.assert_allclose(read_all(epoch), 2 * seconds * epoch.distance_m)


@pytest.mark.parametrize(("dtype", "offset"), [("int32", 2_000_000_000), ("float64", 1e12)])
def test_a_large_offset_does_not_swamp_the_signal(dtype, offset, tmp_path):
    truth = noise()
    data = dataset(stores.Truth((truth.values.astype(np.float64) + offset).astype(dtype)))
    one, other = (read_all(opened(to_zarr(data, tmp_path / f"{n}", chunks=(n, 7))).epochs[0]) for n in (50, 333))
    np.testing.assert_array_equal(one, other)
    np.testing.assert_array_equal(np.diff(one, axis=0), np.diff(truth.values, axis=0))


@pytest.mark.filterwarnings("ignore")
def test_dascore_patches_keep_their_feet_gaps_and_relative_times(tmp_path):
    import dascore

    truth = noise()
    in_feet = stores.patch(truth).update_coords(distance=truth.distance_m / 0.3048).set_units(distance="ft")
    assert_holds(opened(in_feet.io.to_xarray()), truth)
    dascore.write(
        dascore.spool([in_feet.select(time=ends, samples=True) for ends in [(0, 210), (200, 600)]]),
        tmp_path / "two.h5",
        "dasdae",
    )
    assert_holds(opened(tmp_path / "two.h5"), truth)
    in_feet.update_coords(time=np.r_[0:300, 308:608] / 100).io.write(tmp_path / "relative.h5", "dasdae")
    assert opened(tmp_path / "relative.h5").epochs[0].stints == [(0, 0, 300), (3_080_000_000, 300, 300)]


def test_opening_a_dask_array_computes_nothing():
    def refuse(*_, **__):
        raise AssertionError("computed")

    data = dataset(noise()).chunk(time=100)
    with dask.config.set(scheduler=refuse):
        assert describe(opened(data))["epochs"][0]["chunk_samples"] == 100


@pytest.mark.parametrize("chunks", [None, {"time": 500, "distance": 20}])
def test_a_reader_carries_only_its_slice_and_leaves_the_array_alone(chunks):
    truth = noise(10_000, 100)
    data = dataset(truth).chunk(chunks) if chunks else dataset(truth)
    epoch = opened(data).epochs[0]
    assert len(pickle.dumps(epoch.reader(500, 1000, 20, 40))) < truth.values.nbytes / 50
    for block in epoch.reader(0, 10_000).blocks(0, 10_000, 0, 100):
        block.values[:] = 0
    np.testing.assert_array_equal(data.strain, noise(10_000, 100).values)


def test_zeros_that_xarray_masked_are_zeros_again(tmp_path):
    truth = noise()
    data = xr.open_zarr(to_zarr(dataset(truth), tmp_path / "store", 2, dtype="int32", _FillValue=0))
    assert data.strain.isnull().any()
    assert_holds(opened(data), truth)
    assert_holds(opened(tmp_path / "store"), truth)


def test_netcdf_and_xdas_need_no_dascore_and_vendor_files_name_the_extra(tmp_path):
    paths = [
        write(noise(), tmp_path / f"{write.__name__}.h5") for write in (stores.netcdf4, stores.xdas, stores.prodml)
    ]
    script = (
        "import sys; sys.modules['dascore'] = None\n"
        "from cablescale.archive.opening import open_archive\n"
        "for path in sys.argv[1:]: print(open_archive(path).epochs[0].samples)"
    )
    result = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert result.stdout.split() == ["600", "600"]
    assert 'pip install ".[vendor]"' in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("unpacked", [True, False])
def test_the_valid_range_of_an_xarray_object_is_in_stored_units(unpacked):
    truth = noise()
    packed = dataset(stores.Truth(truth.values.astype(np.int16)))
    packed.strain.attrs.update(scale_factor=0.1, add_offset=3.0, valid_range=np.array([-40, 45], np.int16))
    values = read_all(opened(xr.decode_cf(packed) if unpacked else packed).epochs[0])
    expected = np.where((truth.values < -40) | (truth.values > 45), np.nan, truth.values * 0.1 + 3)
    np.testing.assert_allclose(values, expected, atol=1e-6)


def test_the_sampled_distances_of_xdas_are_read(tmp_path):
    data = dataset(noise(50, 5)).drop_vars("distance")
    data["distance_values"] = ("distance_points", [10.0, 100.0], {"units": "m"})
    data["distance_lengths"] = ("distance_points", [3, 2])
    data["distance_sampling"] = ((), np.nan, {"sampling_interval": 2.5})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert opened(tmp_path / "a.nc").epochs[0].distance_m.tolist() == [10, 12.5, 15, 100, 102.5]
