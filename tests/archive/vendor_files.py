"""The least of each vendor's layout by which DASCore knows it. Each takes a `Truth` and the time of every sample."""

import struct

import h5py
import numpy as np

from tests.archive import stores

BLOCK = 50  # samples, in the formats that stamp only blocks


def terra15(truth, path, times_ns, version=6, **attrs):
    with h5py.File(path, "w") as file:
        file.attrs.update(file_version=version, file_start_computer_time=times_ns[0] / 1e9, acoustic_bandwidth_end=50)
        file.attrs.update(amplifier_incoming_current=1, data_product="strain", data_product_units="1")
        file.attrs.update(sensing_range_start=0.0, dx=truth.spacing_m, nx=len(truth.distance_m))
        file.attrs.update(gauge_length=truth.gauge_m, **attrs)
        group = file.create_group("strain" if version == 4 else "data_product")
        group["gps_time"] = times_ns / 1e9
        group.create_dataset("data", data=truth.values, chunks=(BLOCK, len(truth.distance_m)))
    return path


def terra15_v4(truth, path, times_ns):
    return terra15(truth, path, times_ns, version=4)


def plain(truth, path, times_ns, distance_m=None, **attrs):
    with h5py.File(path, "w") as file:
        file.attrs.update(gauge_length=truth.gauge_m, **attrs)
        file["data"] = truth.values.T
        file["time"] = times_ns / 1e9
        file["distance"] = truth.distance_m if distance_m is None else distance_m
    return path


def prodml(truth, path, times_ns):
    with h5py.File(stores.prodml(truth, path), "r+") as file:
        file["Acquisition/Raw[0]/RawDataTime"][:] = times_ns // 1000
    return path


def gdr(truth, path, times_ns):
    with h5py.File(path, "w") as file:
        acquisition = file.create_group("DasMetadata/Interrogator/Acquisition")
        acquisition.attrs.update(GaugeLength=str(truth.gauge_m), GaugeLengthUnit="meters", UnitOfMeasure="NaN")
        acquisition.attrs.update(SpatialSamplingInterval=str(truth.spacing_m), SpatialSamplingIntervalUnit="meters")
        file["DasMetadata"].attrs.update(MetadataStandard="DAS-RCN v1.10", RawDataStandard="PRODML v2.2")
        file["DasRawData/DasTimeArray"] = times_ns.astype(np.uint64)
        file["DasRawData/RawData"] = truth.values.T
        file["DasRawData/RawData"].attrs["DasDimensions"] = ["locus", "time step"]
    return path


def uptech(truth, path, times_ns):
    with h5py.File(path, "w") as file:
        file["Acquisition/Time"] = times_ns / 1e9
        attrs = file.create_dataset("Acquisition/StrainRate", data=truth.values).attrs
        attrs.update(acquisition_frequency=truth.rate_hz, fiber_length=100, gauge_length=truth.gauge_m)
        attrs.update(sampling_interval=truth.spacing_m, spatial_resolution=truth.gauge_m)
    return path


def das_hdf5(truth, path, times_ns):
    with h5py.File(path, "w") as file:
        file.attrs.update(Conventions=["CF-1.7", "DAS-HDF5-1.0"], dx=truth.spacing_m)
        file.update(das=truth.values, t=times_ns / 1e9, trace=np.arange(len(times_ns)))
        for name in ("channel", "x", "y", "z"):
            file[name] = np.arange(len(truth.distance_m))
    return path


def neubrex_rfs(truth, path, times_ns):
    with h5py.File(path, "w") as file:
        file.update(data=truth.values, depth=truth.distance_m, stamps=[b""], stamps_unix=times_ns / 1e3)
        file["data"].attrs.update(DataUnitLabel="micro-strain", StartDateTime="", EndDateTime="")
    return path


def dasdae(truth, path, times_ns, kind="datetime64[ns]", distance_m=None, **attrs):
    import dascore

    feet = (truth.distance_m if distance_m is None else distance_m) / 0.3048
    coords = {"time": times_ns.view(kind), "distance": dascore.get_coord(data=feet, units="ft")}
    dascore.Patch(data=truth.values, coords=coords, dims=("time", "distance"), attrs=attrs).io.write(path, "dasdae")
    return path


def febus(truth, path, times_ns, stated=True):
    """Each block is padded to twice its length, and stamped at its middle."""
    blocks = truth.values.reshape(-1, BLOCK, len(truth.distance_m))
    step_ms = 1e3 / truth.rate_hz
    with h5py.File(path, "w") as file:
        source = file.create_group("fa1/Source1")
        source.attrs.update(AmpliPower=[27], Hostname="fa1", WholeExtent=[0] * 6, SamplingRate=[250_000_000])
        source["time"] = times_ns[::BLOCK] / 1e9 + BLOCK / 2 / truth.rate_hz
        zone = source.create_group("Zone1")
        zone.attrs.update(SamplingRate=[250_000_000], GaugeLength=[truth.gauge_m], Origin=[0, -BLOCK * step_ms, 0])
        zone.attrs.update(Extent=[0, blocks.shape[2] - 1, 0, 2 * BLOCK - 1], Spacing=[truth.spacing_m, step_ms, 1])
        if stated:
            zone.attrs.update(Version="2.3.13", BlockRate=[1e3 * truth.rate_hz / BLOCK], BlockOverlap=[100])
        zone["StrainRate"] = np.pad(blocks, ((0, 0), (BLOCK // 2, BLOCK // 2), (0, 0)), constant_values=999)
    return path


def old_febus(truth, path, times_ns):
    return febus(truth, path, times_ns, stated=False)


def sintela(truth, path, times_ns):
    """The header is laid out by DASCore's own definition."""
    from dascore.io.sintela_binary.utils import _HEADER_DTYPES, _HEADER_SIZES, SYNC_WORD

    header = np.zeros((), _HEADER_DTYPES["3"])
    facts = {"num_channels": len(truth.distance_m), "num_samples": BLOCK, "sample_rate": truth.rate_hz, "data_type": 4}
    for name, value in (facts | {"channel_spacing": truth.spacing_m / 2, "channel_step": 2}).items():
        header[name] = value
    with open(path, "wb") as file:
        for first in range(0, len(times_ns), BLOCK):
            header["start_time_ns"] = times_ns[first]
            file.write(struct.pack("<III", SYNC_WORD, _HEADER_SIZES["3"], 3) + header.tobytes())
            file.write(truth.values[first : first + BLOCK].tobytes())
    return path


def sentek(truth, path, times_ns):
    named = np.datetime64(int(times_ns[0]), "ns").astype("datetime64[ms]").item()
    path = path.with_name(f"DASDMSShot00_{named:%Y%m%d%H%M%S%f}"[:-3] + ".das")
    header = [len(truth.distance_m), len(times_ns), 1e9 / truth.rate_hz, 1, 0, 1]
    since_shot_ms = 174_000 + (times_ns - times_ns[0]) / 1e6
    np.concatenate([header, truth.distance_m, since_shot_ms, truth.values.ravel()]).astype("<f4").tofile(path)
    return path


def silixa_properties(truth):
    return {
        "SamplingFrequency[Hz]": truth.rate_hz,
        "SpatialResolution[m]": truth.spacing_m / 2,
        "Fibre Length Multiplier": 2.0,
        "StartPosition[m]": 287.0,
        "Start Distance (m)": 0.0,
        "GaugeLength": truth.gauge_m,
    }


def tdms(truth, path, times_ns, length=BLOCK):
    """By npTDMS: a segment for each block, with one channel after another and a stamp of its own."""
    from nptdms import ChannelObject, RootObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for first in range(0, len(times_ns), length):
            stamp = {"GPSTimeStamp": np.datetime64(int(times_ns[first]) // 1000, "us")}
            columns = truth.values[first : first + length].T
            channels = [ChannelObject("Measurement", str(n), column.copy()) for n, column in enumerate(columns)]
            writer.write_segment([RootObject(silixa_properties(truth) | stamp), *channels])
    return path


def interleaved_tdms(truth, path, repeat_metadata=False, closed=True):
    """As an iDAS writes: sample after sample, stamped once. Later segments need no metadata."""
    first_block = tdms(truth.part(0, BLOCK), path, truth.times_ns[:BLOCK]).read_bytes()
    (metadata_bytes,) = struct.unpack_from("<Q", first_block, 20)
    starts = range(0, len(truth.values), 4 * BLOCK)
    with open(path, "wb") as file:
        for first in starts:
            metadata = first_block[28 : 28 + metadata_bytes] if repeat_metadata or not first else b""
            values = truth.values[first : first + 4 * BLOCK].tobytes()
            length = len(metadata) + len(values) if closed or first != starts[-1] else 2**64 - 1
            file.write(struct.pack("<4sIIQQ", b"TDSm", 0x2E if metadata else 0x28, 4713, length, len(metadata)))
            file.write(metadata + values)
    return path


def optodas(truth, path, channels, scale):
    with h5py.File(path, "w") as file:
        file.update(data=(truth.values / scale).astype(np.int16), fileVersion=8)
        file.create_group("acqSpec")
        file.create_group("cableSpec")
        header = file.create_group("header")
        header.update(dimensionNames=[b"time", b"distance"], dimensionUnits=[b"s", b"m"], channels=channels)
        header.update(time=truth.start_ns / 1e9, dataScale=scale, gaugeLength=truth.gauge_m, unit="strain/s")
        header.update(instrument="fsic", experiment="test")
        header.create_group("dimensionRanges/dimension0").update(min=0, max=len(truth.values) - 1)
        header["dimensionRanges/dimension0/unitScale"] = 1 / truth.rate_hz
        header["dimensionRanges/dimension1/unitScale"] = truth.spacing_m
    return path


def febus_g1(truth, path, times_ns):
    with h5py.File(path, "w") as file:
        file.attrs.update(formatVersion=1, channel=1, fiberFrom=0, fiberTo=truth.distance_m[-1], mode=1)
        file.update(bsl_data=truth.values, distances=truth.distance_m, temperatures=np.zeros(len(times_ns)))
        file.update(start_times=times_ns / 1e9, end_times=times_ns / 1e9 + 0.5 / truth.rate_hz)
    return path


def dasvader(truth, path, first_second):
    """JLD2 is HDF5 behind a line of text. Julia stores a matrix by columns, and numbers a range from 1."""
    twice = np.dtype([("hi", "f8"), ("lo", "f8")])
    steps = np.dtype([("ref", twice), ("step", twice), ("len", "i8"), ("offset", "i8")])
    date = np.dtype([("instant", [("periods", [("value", "i8")])])])
    dates = (truth.times_ns // 10**6).astype("M8[ms]") - np.datetime64("0000-12-31", "ms")
    seconds = ((first_second, 0), (1 / truth.rate_hz, 0), len(truth.values), 1)
    metres = ((truth.distance_m[0], 0), (truth.spacing_m, 0), len(truth.distance_m), 1)
    fields = [("data", h5py.ref_dtype), ("time", steps), ("htime", h5py.ref_dtype), ("offset", steps)]
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update(values=truth.values.T, dates=dates.astype("i8").view(date))
        file["dDAS"] = np.array((file["values"].ref, seconds, file["dates"].ref, metres), fields)
    with open(path, "r+b") as file:
        file.write(b"HDF5-based Julia Data Format, version 0.1.1")
    return path


STAMP_SAMPLES = [terra15, terra15_v4, plain, prodml, gdr, uptech, das_hdf5, neubrex_rfs, dasdae, febus_g1]
STAMP_BLOCKS = [febus, old_febus, sintela, tdms]
