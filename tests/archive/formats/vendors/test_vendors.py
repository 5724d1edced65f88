"""Vendor files are read by the stamps and distances that they store."""

import pickle
import sys

import h5py
import numpy as np
import pytest

from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive import vendor_files as vendors
from tests.archive.stores import START_NS, all_times, noise, opened, read_all
from tests.archive.vendor_files import BLOCK, STAMP_BLOCKS, STAMP_SAMPLES

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MS = 10**6
STEP_NS = 10 * MS
FLOAT_SECONDS_NS = 1000  # seconds since 1970 as a float64 hold a quarter of a microsecond


def assert_reads(archive, values, times_ns, distance_m, within_ns=FLOAT_SECONDS_NS):
    (epoch,) = archive.epochs
    np.testing.assert_array_equal(read_all(epoch), values)
    np.testing.assert_array_equal(epoch.read(47, 163, 3, 9), values[47:163, 3:9])
    assert np.abs(all_times(epoch) - times_ns).max() <= within_ns
    np.testing.assert_allclose(epoch.distance_m, distance_m, atol=1e-9)


def seconds_of(holes):
    return [tuple(round((ns - START_NS) / 1e9, 3) for ns in hole[:2]) for hole in holes]


@pytest.mark.parametrize("write", [*STAMP_SAMPLES, *STAMP_BLOCKS, vendors.sentek])
def test_gaps_inside_a_file_are_listed_and_move_no_sample(write, tmp_path):
    truth = noise()
    times_ns = truth.times_ns
    times_ns[200:] += BLOCK * STEP_NS  # a dropped block
    times_ns[350:] += 8 * STEP_NS
    times_ns[500:] += 30_000 * MS
    archive = opened(write(truth, tmp_path / "a.h5", times_ns))
    assert_reads(archive, truth.values, times_ns, truth.distance_m)
    assert archive.epochs[0].rate_hz == 100
    assert seconds_of(archive.holes) == [(2, 2.5), (4, 4.08), (5.58, 35.58)]


@pytest.mark.parametrize("write", [vendors.terra15, vendors.uptech, vendors.febus, vendors.sintela, vendors.tdms])
def test_a_clock_set_back_inside_a_file_loses_no_sample(write, tmp_path):
    truth = noise()
    times_ns = truth.times_ns
    times_ns[300:] -= 1000 * MS
    archive = opened(write(truth, tmp_path / "a.h5", times_ns))
    np.testing.assert_array_equal(np.concatenate([read_all(epoch) for epoch in archive.epochs]), truth.values)
    assert seconds_of(archive.holes) == [(2, 3)]


def jittered_files(write, path, truth, late_ns, length):
    for first in range(0, len(truth.values), length):
        part = truth.part(first, first + length)
        write(part, path / f"{first:05}.h5", part.times_ns + late_ns[first : first + length].astype(np.int64))
    return opened(path)


@pytest.mark.parametrize("write", [vendors.terra15, vendors.plain, vendors.gdr, vendors.uptech])
def test_samples_whose_stamps_jitter_make_one_stint(write, tmp_path):
    truth = noise(3000, 10)
    archive = jittered_files(write, tmp_path, truth, np.random.default_rng(0).uniform(-0.3, 0.3, 3000) * STEP_NS, 500)
    assert_reads(archive, truth.values, truth.times_ns, truth.distance_m, within_ns=STEP_NS / 10)
    assert (archive.epochs[0].rate_hz, archive.holes) == (100, [])


@pytest.mark.parametrize("write", [vendors.febus, vendors.old_febus, vendors.sintela, vendors.terra15])
def test_blocks_that_jitter_by_several_samples_make_one_stint_and_a_dropped_one_shows(write, tmp_path):
    truth = noise(3000, 10, rate_hz=1000.0)
    jitter_ns = (0.2 if write is vendors.old_febus else 2) * MS  # An old file's blocks are measured by their stamps.
    late_ns = np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), BLOCK) * jitter_ns
    dropped_ns = (np.arange(3000) >= 1500) * BLOCK * MS
    archive = jittered_files(write, tmp_path, truth, late_ns + dropped_ns, 1000)
    assert_reads(archive, truth.values, truth.times_ns + dropped_ns, truth.distance_m, within_ns=jitter_ns)
    assert [stint.count for stint in archive.epochs[0].stints] == [1500, 1500]


def test_stamps_that_wander_with_the_computers_clock_keep_the_stated_rate(tmp_path):
    truth = noise(12_000, 10, rate_hz=4000.0)
    late_ns = np.interp(np.arange(12_000), np.arange(0, 12_001, 500), np.random.default_rng(0).uniform(0, MS, 25))
    archive = jittered_files(lambda *a: vendors.terra15(*a, dt_computer=1 / 4000), tmp_path, truth, late_ns, 3000)
    assert_reads(archive, truth.values, truth.times_ns, truth.distance_m, within_ns=MS)
    assert (archive.epochs[0].rate_hz, archive.holes) == (4000, [])


@pytest.mark.parametrize("write", [vendors.plain, vendors.terra15])
def test_float_seconds_serve_at_20_khz(write, tmp_path):
    truth = noise(20_000, 10, rate_hz=20_000.0, start_ns=START_NS + 123_456_700)
    archive = opened(write(truth, tmp_path / "a.h5", truth.times_ns))
    assert_reads(archive, truth.values, truth.times_ns, truth.distance_m)
    assert archive.epochs[0].rate_hz == 20_000


@pytest.mark.parametrize("rate_hz", [100.0, 250.0])
def test_parts_that_dasvader_cut_from_a_recording_keep_their_dates(rate_hz, tmp_path):
    truth = noise(rate_hz=rate_hz)
    for first in (0, 300):
        vendors.dasvader(truth.part(first, first + 300), tmp_path / f"{first}.jld2", first / rate_hz)
    archive = opened(tmp_path)
    assert_reads(archive, truth.values, truth.times_ns, truth.distance_m)
    assert (archive.epochs[0].quantity, archive.epochs[0].to_strain, archive.holes) == ("strain_rate", 1e-9, [])


def from_zero(kind, part, path, start):
    elapsed_ns = part.times_ns - part.start_ns
    stated = {"start_time": str(np.datetime64(part.start_ns, "ns"))} if start else {}
    if kind == "plain":
        vendors.plain(part, path, elapsed_ns, **stated)
    elif kind == "terra15":
        vendors.terra15(part, path, elapsed_ns, file_start_gps_time=part.start_ns / 1e9 if start else 0)
    elif kind == "prodml":
        vendors.prodml(part if start else stores.Truth(part.values, start_ns=0), path, elapsed_ns)
    else:
        vendors.dasdae(part, path, elapsed_ns, kind, **stated)


@pytest.mark.parametrize("kind", ["plain", "terra15", "prodml", "timedelta64[ns]", "datetime64[ns]"])
def test_files_each_timed_from_zero_start_as_their_attributes_say_or_are_refused(kind, tmp_path):
    truth = noise()
    for start, folder in ((True, tmp_path / "dated"), (False, tmp_path / "undated")):
        folder.mkdir()
        for name, first in (("b", 0), ("a", 300)):
            from_zero(kind, truth.part(first, first + 300), folder / f"{name}.h5", start)
    assert_reads(opened(tmp_path / "dated"), truth.values, truth.times_ns, truth.distance_m)
    with pytest.raises(CablescaleError, match="--start"):
        opened(tmp_path / "undated")


def test_dates_in_1970_that_run_on_from_file_to_file_are_one_stint(tmp_path):
    truth = noise(start_ns=0)
    for part in (truth.part(0, 300), truth.part(300, 600)):
        vendors.dasdae(part, tmp_path / f"{part.start_ns > 0}.h5", part.times_ns)
    assert_reads(opened(tmp_path), truth.values, truth.times_ns, truth.distance_m)


@pytest.mark.parametrize("write", [vendors.febus, vendors.sintela])
def test_a_file_that_vanishes_after_opening_is_unreadable(write, tmp_path):
    archive = opened(write(noise(), tmp_path / "a.h5", noise().times_ns))
    (tmp_path / "a.h5").unlink()
    holes = lost_on_reading(archive)
    assert sum(hole.end_ns - hole.start_ns for hole in holes if hole.unreadable) == 6000 * MS


def test_a_jump_in_distance_is_kept(tmp_path):
    truth = noise()
    channels = np.r_[0:10, 500:528:2]
    distance_m = channels * truth.spacing_m
    for path in (
        vendors.plain(truth, tmp_path / "plain.h5", truth.times_ns, distance_m),
        vendors.dasdae(truth, tmp_path / "dasdae.h5", truth.times_ns, distance_m=distance_m),
        vendors.optodas(truth, tmp_path / "optodas.h5", channels, scale=0.25),
    ):
        assert_reads(opened(path), truth.values, truth.times_ns, distance_m)


def test_each_raw_group_of_prodml_has_its_own_stamps_and_loci(tmp_path):
    truth = noise()
    with h5py.File(stores.prodml(truth, tmp_path / "a.h5"), "r+") as file:
        file.copy("Acquisition/Raw[0]", "Acquisition/Raw[1]")
        file["Acquisition/Raw[1]"].attrs["StartLocusIndex"] = 100
        file["Acquisition/Raw[1]/RawDataTime"][300:] += 10**6
    assert [len(epoch.stints) for epoch in opened(tmp_path).epochs] == [1, 2]
    later_ns = truth.times_ns + (np.arange(600) >= 300) * 1000 * MS
    assert_reads(opened(tmp_path, variable="Raw[1]"), truth.values, later_ns, truth.distance_m + 400)


@pytest.mark.parametrize(
    ("write", "stamps", "data", "first"),
    [
        (vendors.terra15, "data_product/gps_time", "data_product/data", 400),
        (vendors.febus, "fa1/Source1/time", "fa1/Source1/Zone1/StrainRate", 400 // BLOCK),
    ],
)
def test_the_unwritten_end_of_a_file_is_not_data(write, stamps, data, first, tmp_path):
    truth = noise()
    with h5py.File(write(truth, tmp_path / "a.h5", truth.times_ns), "r+") as file:
        file[stamps][first:] = 0
        file[data][first:] = 0
    archive = opened(tmp_path)
    assert_reads(archive, truth.values[:400], truth.times_ns[:400], truth.distance_m)
    assert seconds_of(archive.holes) == [(4, 6)] and archive.holes[0].reason == "not written"


@pytest.mark.parametrize("layout", [{}, {"repeat_metadata": True}, {"closed": False}])
def test_interleaved_tdms_of_several_segments_agrees_with_nptdms(layout, tmp_path, caplog):
    from nptdms import TdmsFile

    truth = noise(570)
    path = vendors.interleaved_tdms(truth, tmp_path / "a.tdms", **layout)
    archive = opened(path)
    assert not caplog.records
    stores.assert_holds(archive, truth)
    channels = TdmsFile.read(path)["Measurement"].channels()
    np.testing.assert_array_equal(np.transpose([channel[:] for channel in channels]), truth.values)


def test_tdms_from_other_software_is_read_by_its_waveform_properties(tmp_path):
    from nptdms import ChannelObject, TdmsWriter

    truth = noise()
    waveform = {"wf_increment": 0.01, "wf_start_time": stores.START.astype("datetime64[us]")}
    with TdmsWriter(str(tmp_path / "a.tdms"), index_file=True) as writer:
        for part in np.split(truth.values, [100, 350]):
            writer.write_segment([ChannelObject("g", str(n), each.copy(), waveform) for n, each in enumerate(part.T)])
    with pytest.raises(CablescaleError, match="--spacing"):
        opened(tmp_path)
    stores.assert_holds(opened(tmp_path, spacing=4, gauge_length=8), truth)


def cut_off(path, lost_bytes, padding=b""):
    path.write_bytes(path.read_bytes()[:-lost_bytes] + padding)
    return path


ROW_BYTES = 24 * 4


@pytest.mark.parametrize(
    ("write", "lost_bytes", "kept"),
    [
        (lambda truth, path, _: vendors.interleaved_tdms(truth, path), 130 * ROW_BYTES - 5, 470),
        (lambda truth, path, _: vendors.interleaved_tdms(truth, path, True), 200 * ROW_BYTES + 50, 400),
        (vendors.sintela, 30 * ROW_BYTES - 5, 570),
        (vendors.sintela, BLOCK * ROW_BYTES + 50, 550),
        (vendors.sentek, 130 * ROW_BYTES - 5, 470),
    ],
)
def test_the_whole_part_of_a_truncated_file_is_read_and_the_rest_is_listed(write, lost_bytes, kept, tmp_path):
    truth = noise()
    path = cut_off(write(truth, tmp_path / "a.raw", truth.times_ns), lost_bytes)
    archive = opened(path)
    assert_reads(archive, truth.values[:kept], truth.times_ns[:kept], truth.distance_m)
    assert seconds_of(archive.holes) == [(kept / 100, 6)]
    assert archive.holes[0][4:] == (f"{path} is truncated", True)


def lost_on_reading(archive):
    (epoch,) = archive.epochs
    blocks = epoch.reader(0, epoch.samples).blocks(0, epoch.samples, 0, len(epoch.distance_m))
    return archive.holes + [hole for block in blocks for hole in block.holes]


@pytest.mark.parametrize(
    ("write", "lost_bytes", "kept"),
    [
        (vendors.terra15, 2 * BLOCK * ROW_BYTES, 500),
        (vendors.uptech, 130 * ROW_BYTES - 5, 470),
        (vendors.febus, 2 * 2 * BLOCK * ROW_BYTES, 500),
        (vendors.prodml, 130 * 8, 470),  # of its stamps, which come last
    ],
)
def test_truncated_hdf5_is_read_as_far_as_it_is_whole(write, lost_bytes, kept, tmp_path):
    truth = noise()
    archive = opened(cut_off(write(truth, tmp_path / "a.h5", truth.times_ns), lost_bytes))
    values = read_all(archive.epochs[0])
    np.testing.assert_array_equal(values[:kept], truth.values[:kept])
    assert np.isnan(values[kept:]).all()
    holes = lost_on_reading(archive)
    assert (seconds_of(holes)[0][0], seconds_of(holes)[-1][1]) == (kept / 100, 6)
    assert all(hole.unreadable and "a.h5 is truncated" in hole.reason for hole in holes)


def test_a_file_that_lost_all_its_stamps_is_timed_by_its_header(tmp_path):
    truth = noise()
    with h5py.File(stores.prodml(truth, tmp_path / "a.h5")) as file:
        stamps_at = file["Acquisition/Raw[0]/RawDataTime"].id.get_offset()
    archive = opened(cut_off(tmp_path / "a.h5", (tmp_path / "a.h5").stat().st_size - stamps_at))
    stores.assert_holds(archive, truth)
    assert "lost its time stamps" in " ".join(archive.assumptions)


def test_tdms_that_ends_in_zeros_keeps_its_whole_segments(tmp_path):
    truth = noise()
    archive = opened(cut_off(vendors.interleaved_tdms(truth, tmp_path / "a.tdms"), 200 * ROW_BYTES + 28, bytes(4096)))
    assert_reads(archive, truth.values[:400], truth.times_ns[:400], truth.distance_m)
    assert [(hole.start_ns, hole.unreadable) for hole in archive.holes] == [(START_NS + 4000 * MS, True)]


def test_tdms_cut_among_its_channels_keeps_those_that_are_whole(tmp_path):
    truth = noise()
    archive = opened(cut_off(vendors.tdms(truth, tmp_path / "a.tdms", truth.times_ns, 300), 5 * 1200 - 7))
    holes = lost_on_reading(archive)
    assert [hole[:4] for hole in holes] == [(START_NS + 3000 * MS, START_NS + 6000 * MS, 76, 92)]
    truth.values[300:, 19:] = np.nan
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values)


def test_a_sound_file_that_cannot_be_read_is_not_called_corrupt(tmp_path, monkeypatch):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(tmp_path / "mixed.tdms") as writer:
        writer.write_segment([ChannelObject("g", "a", np.zeros(5)), ChannelObject("g", "b", np.zeros(9, np.int16))])
    with h5py.File(vendors.terra15(noise(), tmp_path / "later.h5", noise().times_ns), "r+") as file:
        file.move("data_product/data", "data_product/samples")
    for name, cause in (("mixed.tdms", "TDMS file whose segments"), ("later.h5", "TERRA15 file in a form")):
        with pytest.raises(CablescaleError, match=cause) as refusal:
            opened(tmp_path / name)
        assert "corrupt" not in str(refusal.value).replace(str(tmp_path), "")
    monkeypatch.delitem(sys.modules, "cablescale.archive.formats.vendors.tdms")
    monkeypatch.setitem(sys.modules, "nptdms.reader", None)
    with pytest.raises(CablescaleError, match="pip install npTDMS"):
        opened(tmp_path / "mixed.tdms")


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_in_a_file_are_not_run(tmp_path):
    truth = noise()
    with h5py.File(vendors.dasdae(truth, tmp_path / "a.h5", truth.times_ns), "r+") as file:
        (patch,) = file["waveforms"].values()
        patch.attrs["_attrs_note"] = np.bytes_(pickle.dumps(Touches(tmp_path / "touched"), 0))
    assert opened(tmp_path / "a.h5").epochs[0].samples == 600
    (tmp_path / "b.raw").write_bytes(pickle.dumps(["dascore.core Patch", Touches(tmp_path / "touched")]))
    with pytest.raises(CablescaleError):
        opened(tmp_path / "b.raw")
    assert not (tmp_path / "touched").exists()
