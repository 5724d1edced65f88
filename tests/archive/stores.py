"""Writes one recording in each of the layouts that archives come in, with the libraries that people use."""

import warnings
import zipfile
from dataclasses import dataclass, replace

import h5py
import numpy as np
import xarray as xr
import zarr

from cablescale.archive.opening import open_archive
from cablescale.archive.options import ReadOptions

START = np.datetime64("2024-05-01T12:00:00", "ns")
START_NS = int(START.astype(np.int64))


@dataclass(frozen=True)
class Truth:
    values: np.ndarray  # (time, channel)
    rate_hz: float = 100.0
    spacing_m: float = 4.0
    gauge_m: float = 8.0
    start_ns: int = START_NS

    @property
    def times_ns(self):
        return self.start_ns + np.rint(np.arange(len(self.values)) * 1e9 / self.rate_hz).astype(np.int64)

    @property
    def distance_m(self):
        return self.spacing_m * np.arange(self.values.shape[1])

    def part(self, first, stop, late_samples=0.0):
        start_ns = self.start_ns + round((first + late_samples) * 1e9 / self.rate_hz)
        return replace(self, values=self.values[first:stop], start_ns=start_ns)


def noise(samples=600, channels=24, seed=0, **facts):
    """Whole numbers, so that every type holds them exactly; some are zero."""
    values = np.random.default_rng(seed).integers(-50, 51, (samples, channels)).astype(np.float32)
    return Truth(values, **facts)


def opened(source, **options):
    return open_archive(source, ReadOptions(**options))


def read_all(epoch):
    return epoch.read(0, epoch.samples)


def all_times(epoch):
    return np.array([epoch.time_ns(sample) for sample in range(epoch.samples)])


def assert_holds(archive, truth):
    (epoch,) = archive.epochs
    assert archive.holes == []
    assert epoch.stints == [(truth.start_ns, 0, len(truth.values))]
    assert epoch.rate_hz == truth.rate_hz
    np.testing.assert_allclose([epoch.gauge_m, *epoch.distance_m], [truth.gauge_m, *truth.distance_m], atol=1e-6)
    np.testing.assert_array_equal(read_all(epoch), truth.values)


def holes_on_reading(epoch):
    blocks = epoch.reader(0, epoch.samples).blocks(0, epoch.samples, 0, len(epoch.distance_m))
    return [hole for block in blocks for hole in block.holes]


def assert_lost(epoch, truth, where):
    expected = truth.values.copy()
    expected[where] = np.nan
    np.testing.assert_array_equal(read_all(epoch), expected)


def dataset(truth, name="strain", times_ns=None):
    times = (truth.times_ns if times_ns is None else times_ns).view("datetime64[ns]")
    coords = {"time": times, "distance": ("distance", truth.distance_m, {"units": "m"})}
    return xr.Dataset({name: (("time", "distance"), truth.values, {"gauge_length": truth.gauge_m})}, coords)


def to_zarr(data, path, zarr_format=3, **encoding):
    with warnings.catch_warnings(action="ignore"):
        data.to_zarr(path, zarr_format=zarr_format, encoding=dict.fromkeys(data.data_vars, encoding))
    return path


def xarray_v2(truth, path):
    return to_zarr(dataset(truth), path, 2, chunks=(250, 10))


def xarray_v3(truth, path):
    return to_zarr(dataset(truth), path, chunks=(256, 16))


def sharded(truth, path):
    return to_zarr(dataset(truth), path, chunks=(128, 8), shards=(512, 16))


def zipped(store, path, folder="", method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as file:
        for member in sorted(store.rglob("*")):
            file.write(member, f"{folder}{member.relative_to(store)}")
    return path


def transposed(truth, path):
    return to_zarr(dataset(truth).transpose(), path, chunks=(7, 512))


def other_names(truth, path):
    return to_zarr(dataset(truth, "DATA").rename(time="Time", distance="Offset"), path)


def descending(truth, path):
    return to_zarr(dataset(truth).isel(distance=slice(None, None, -1)), path, chunks=(250, 10))


def feet(truth, path):
    data = dataset(truth).assign_coords(distance=("distance", truth.distance_m / 0.3048, {"units": "ft"}))
    data.strain.attrs = {"gauge_length": truth.gauge_m / 0.3048, "gauge_length_units": "feet"}
    return to_zarr(data, path)


def kilometres(truth, path):
    return to_zarr(dataset(truth).assign_coords(distance=("distance", truth.distance_m / 1e3, {"units": "km"})), path)


def scaled_int16(truth, path):
    return to_zarr(dataset(truth), path, dtype="int16", scale_factor=0.5, add_offset=10.0, _FillValue=-32768)


def big_endian(truth, path):
    group = zarr.open_group(xarray_v2(truth, path), use_consolidated=False)
    attributes = dict(group["strain"].attrs)
    group.create_array("strain", data=truth.values.astype(">f4"), attributes=attributes, overwrite=True)
    return path


def unnamed(truth, path):
    return to_zarr(dataset(truth, "__xarray_dataarray_variable__"), path)


def daspal(truth, path):
    data = dataset(truth, "data")
    rounded_start = float(np.float32(truth.start_ns / 1e9))
    data.data.attrs = {"gaugeLength": truth.gauge_m, "dx": 1.0, "dt": 1.0, "time": rounded_start, "unit": "strain"}
    return to_zarr(data, path, 2)


def dasstore(truth, path, dtype="int32", allocated=None, **attributes):
    samples, channels = truth.values.shape
    facts = {
        "acquisition_start_time": str(np.datetime64(truth.start_ns // 1000, "us")),
        "acquisition_sample_rate": truth.rate_hz,
        "channel_spacing": truth.spacing_m,
        "gauge_length": truth.gauge_m,
    }
    array = zarr.open_group(path, mode="w", zarr_format=2).create_array(
        "RawData",
        shape=(channels, allocated or samples),
        chunks=(10, 200),
        dtype=dtype,
        fill_value=0,
        attributes={f"acquisition.{name}": value for name, value in (facts | attributes).items()},
    )
    array[:, :samples] = truth.values.T
    return path


def ooi(truth, path):
    data = xr.Dataset(
        {
            "RawData": (("distance", "time"), truth.values.T.astype(np.int32)),
            "RawDataTime": ("time", truth.times_ns // 1000),
            "GpsStatus": ("time", np.ones(len(truth.values), np.uint8)),
            "RawDataSampleCount": ("time", np.arange(len(truth.values))),
        },
        attrs={"SpatialSamplingInterval": truth.spacing_m, "GaugeLength": truth.gauge_m, "GaugeLengthUnit": "b'm'"},
    )
    with warnings.catch_warnings(action="ignore"):
        data.to_zarr(path, zarr_format=2, encoding={"RawData": {"chunks": (3000, 3000)}})
    return path


def netcdf4(truth, path):
    dataset(truth).to_netcdf(path, engine="h5netcdf", encoding={"strain": {"zlib": True, "chunksizes": (100, 8)}})
    return path


def hdf5_scales(truth, file):
    """Coordinates of time and distance in an open HDF5 file, as NetCDF-4 stores them."""
    axes = {"time": (truth.times_ns, "nanoseconds since 1970-01-01"), "distance": (truth.distance_m, "m")}
    for name, (values, units) in axes.items():
        file.create_dataset(name, data=values).make_scale(name)
        file[name].attrs["units"] = units
    return [file[name] for name in axes]


def attach(data, truth, scales):
    data.attrs["gauge_length"] = truth.gauge_m
    for dim, scale in zip(data.dims, scales, strict=True):
        dim.attach_scale(scale)


def netcdf3(truth, path):
    dataset(truth).transpose().to_netcdf(path, engine="scipy")
    return path


def xdas(truth, path, time_indices=None, times_ns=None):
    samples, channels = truth.values.shape
    time_indices = [0, samples - 1] if time_indices is None else time_indices
    times_ns = (truth.times_ns if times_ns is None else times_ns)[time_indices]
    mapping = "time: time_indices time_values distance: distance_indices distance_values"
    attributes = {"coordinate_interpolation": mapping, "gauge_length": truth.gauge_m}
    xr.Dataset(
        {
            "__values__": (("time", "distance"), truth.values, attributes),
            "time_indices": ("time_points", time_indices),
            "time_values": ("time_points", times_ns.view("datetime64[ns]")),
            "distance_indices": ("distance_points", [0, channels - 1]),
            "distance_values": ("distance_points", truth.distance_m[[0, -1]]),
        }
    ).to_netcdf(path, engine="h5netcdf")
    return path


def prodml(truth, path, header_late_s=0.0, dtype="int16", **storage):
    """The least of PRODML 2.0 that DASCore reads."""
    times_us = truth.times_ns // 1000
    with h5py.File(path, "w") as file:
        acquisition = file.create_group("Acquisition")
        acquisition.attrs.update(
            schemaVersion="2.0",
            uuid="test",
            GaugeLength=truth.gauge_m,
            GaugeLengthUnit="m",
            PulseRate=1000.0,
            PulseWidth=50.0,
            PulseWidthUnit="ns",
            NumberOfLoci=truth.values.shape[1],
            StartLocusIndex=0,
            SpatialSamplingInterval=truth.spacing_m,
            SpatialSamplingIntervalUnit="m",
        )
        raw = acquisition.create_group("Raw[0]")
        raw.attrs["RawDescription"] = "Strain"
        raw.create_dataset("RawData", data=truth.values.astype(dtype), **storage).attrs["Dimensions"] = "time, locus"
        raw.create_dataset("RawDataTime", data=times_us).attrs.update(
            PartStartTime=f"{np.datetime64(int(times_us[0]), 'us')}+00:00",
            PartEndTime=f"{np.datetime64(int(times_us[-1] + header_late_s * 1e6), 'us')}+00:00",
        )
    return path


def patch(truth):
    import dascore

    coords = {"time": truth.times_ns.view("datetime64[ns]"), "distance": truth.distance_m}
    attrs = {"data_type": "strain", "gauge_length": truth.gauge_m}
    return dascore.Patch(data=truth.values.T, coords=coords, dims=("distance", "time"), attrs=attrs)


def dasdae(truth, path):
    patch(truth).io.write(path, "dasdae")
    return path


def folder(truth, path, write=prodml, samples=200, suffix=".h5"):
    path.mkdir(exist_ok=True)
    for first in range(0, len(truth.values), samples):
        write(truth.part(first, first + samples), path / f"{first:08}{suffix}")
    return path


def vendor_folder(truth, path):
    return folder(truth, path, samples=-(-len(truth.values) // 3))


def netcdf_glob(truth, path):
    return f"{folder(truth, path, netcdf4, -(-len(truth.values) // 3), '.nc')}/*.nc"


def zarr_folder(truth, path):
    return folder(truth, path, xarray_v3, -(-len(truth.values) // 2), ".zarr")


def in_memory(truth, path):
    return dataset(truth).strain.rename(None)


def dask_backed(truth, path):
    return xr.open_zarr(transposed(truth, path))


def from_dascore(truth, path):
    return patch(truth).io.to_xarray()


LAYOUTS = [
    *(xarray_v2, xarray_v3, sharded, transposed, other_names, descending, feet, kilometres, scaled_int16, big_endian),
    *(unnamed, daspal, dasstore, ooi, netcdf4, netcdf3, xdas, prodml, dasdae),
    *(vendor_folder, netcdf_glob, zarr_folder, in_memory, dask_backed, from_dascore),
]
