"""Writes a recording as arrays and as seismic traces, with libraries other than those that read them."""

import shutil
import tempfile

import h5py
import numpy as np
import scipy.io

from tests.archive import stores


def stamp(truth, pattern="%Y%m%d_%H%M%S"):
    return np.datetime64(truth.start_ns // 1000, "us").item().strftime(pattern)


def facts(truth):
    start = stamp(truth, "%Y-%m-%dT%H:%M:%S.%f")
    return {"fs": truth.rate_hz, "dx": truth.spacing_m, "gauge_length": truth.gauge_m, "start_time": start}


def zipped_zarr(truth, path):
    with tempfile.TemporaryDirectory() as folder:
        shutil.make_archive(path.with_suffix(""), "zip", stores.xarray_v3(truth, folder))


def npy(truth, path):
    np.save(path, truth.values)


def npy_by_channel(truth, path):
    np.save(path, np.ascontiguousarray(truth.values.T).astype(">i2"))


def npy_fortran(truth, path):
    np.save(path, np.asfortranarray(truth.values, np.float64))


def npz(truth, path):
    np.savez(path, strain=truth.values, notes=np.array({"never": "loaded"}), **facts(truth))


def npz_compressed(truth, path):
    times = truth.times_ns.view("datetime64[ns]")
    np.savez_compressed(path, data=truth.values.T, time=times, distance=truth.distance_m, gl=truth.gauge_m)


def matlab_5(truth, path):
    scipy.io.savemat(path, {"picks": np.ones((9, 2)), "data": truth.values, "cell": [["a", 1]], **facts(truth)})


def matlab_struct(truth, path):
    record = {"data": truth.values.T.astype(np.float64), "x": truth.distance_m, "header": facts(truth) | {"dx": []}}
    scipy.io.savemat(path, {"das": record}, do_compression=True)


def matlab_7_3(truth, path):
    """As MATLAB does it: a user block, every array at least 2-D with its dimensions reversed, and text as uint16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"data": truth.values, "x": truth.distance_m, **facts(truth), "dx": 99.0}.items():
            is_text = isinstance(value, str)
            value = np.array([ord(letter) for letter in value], np.uint16) if is_text else value
            dataset = file.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        file["#refs#/a"] = np.ones((30, 30))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def hdf5_with_attributes(truth, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=truth.values.T).attrs.update(
            dt_ms=1e3 / truth.rate_hz,
            dx_m=truth.spacing_m,
            gauge_length_m=truth.gauge_m,
            begin_time=stamp(truth, "%Y/%m/%d %H:%M:%S.%f"),
        )


def hdf5_with_coordinates(truth, path):
    with h5py.File(path, "w") as file:
        file.update(data=truth.values, time=truth.times_ns // 1000, distance=truth.distance_m, filtered=truth.values)
        file.attrs["gauge_length"] = truth.gauge_m


def hdf5_in_groups(truth, path):
    with h5py.File(path, "w") as file:
        file["run/das"] = truth.values
        file.create_group("run/header").update(facts(truth))
        file["weather/dx"] = 1000.0


def traces(truth, dtype=np.int32, code=lambda n: {"station": f"D{n:04}"}):
    import obspy

    header = {"network": "XX", "channel": "HSF", "sampling_rate": truth.rate_hz}
    header["starttime"] = obspy.UTCDateTime(ns=truth.start_ns)
    columns = enumerate(truth.values.T)
    return obspy.Stream([obspy.Trace(column.astype(dtype), header | code(n)) for n, column in columns])


def miniseed(truth, path):
    traces(truth).write(str(path), "MSEED", encoding="STEIM2", reclen=256)


def miniseed_by_location(truth, path):
    stream = traces(truth, np.float32, lambda n: {"station": "DAS", "location": f"{n:02}"})
    stream.write(str(path), "MSEED", byteorder="<")


def miniseed_interleaved(truth, path):
    """As a digitiser sends it: a record of each channel in turn."""
    with open(path, "wb") as file:
        for first in range(0, len(truth.values), 100):
            traces(truth.part(first, first + 100), np.int16).write(file, "MSEED", reclen=512)


def miniseed_per_channel(truth, path):
    path.mkdir()
    for n, trace in enumerate(traces(truth, code=lambda n: {"station": str(n)})):
        trace.write(str(path / f"{trace.id}.D.2024.122"), "MSEED", encoding="STEIM1", reclen=512 << n % 2)


def sac(truth, path):
    path.mkdir()
    for n, trace in enumerate(traces(truth, np.float32)):
        trace.write(str(path / f"{trace.id}.SAC"), "SAC", byteorder="<>"[n % 2])


def segy(truth, path, encoding=5, byteorder=">", records=1):
    import obspy

    length = len(truth.values) // records
    parts = [truth.part(first, first + length) for first in range(0, len(truth.values), length)]
    stream = sum((traces(part, np.float32) for part in parts), obspy.Stream())
    stream.write(str(path), "SEGY", data_encoding=encoding, byteorder=byteorder)


def segy_ibm(truth, path):
    segy(truth, path, encoding=1)


def segy_of_records(truth, path):
    segy(truth, path, byteorder="<", records=2)


def series(truth, folder, write=npy, name="%Y%m%d_%H%M%S.npy", samples=200):
    """A file for every `samples`, named by its start."""
    for first in range(0, len(truth.values), samples):
        part = truth.part(first, first + samples)
        path = folder / stamp(part, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        write(part, path)
    return folder
