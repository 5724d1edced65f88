import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cablescale.archive.coords.sampled import expanded
from cablescale.archive.formats.labelled.in_memory import xarray_variables
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import START_NS, all_times, assert_holds, dataset, noise, opened, read_all, to_zarr

MS = 10**6


def with_times(times_ns):
    return dataset(noise(len(times_ns), 2), times_ns=np.asarray(times_ns, np.int64))


def with_stamps(stamps, **attrs):
    return dataset(noise(len(stamps), 2)).assign_coords(time=("time", stamps, attrs))


def files(path, parts, write=stores.netcdf4):
    path.mkdir(exist_ok=True)
    for index, part in enumerate(parts):
        write(part, path / f"{index:03}.h5")
    return path


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0.001, 0.49), st.sampled_from([300, 5000, 150_000]), st.integers(0, 99))
def test_jitter_under_half_a_sample_leaves_one_stint_with_no_drift(jitter, count, seed):
    wobble = np.random.default_rng(seed).uniform(-jitter, jitter, count)
    archive = opened(with_times(START_NS + np.rint((np.arange(count) + wobble) * 5 * MS).astype(np.int64)))
    (epoch,) = archive.epochs
    assert (epoch.rate_hz, len(epoch.stints), epoch.samples, archive.holes) == (200, 1, count, [])
    assert abs(epoch.stints[0].start_ns - START_NS) < 0.15 * 5 * MS


@pytest.mark.parametrize("jitter", [0.05, 0.3, 0.45])
@pytest.mark.parametrize("missing", [1, 8])
def test_a_gap_is_found_among_jitter(jitter, missing):
    index = np.delete(np.arange(6000), np.arange(2500, 2500 + missing))
    wobble = np.random.default_rng(1).uniform(-jitter, jitter, len(index))
    (epoch,) = opened(with_times(START_NS + np.rint((index + wobble) * 5 * MS).astype(np.int64))).epochs
    assert (epoch.rate_hz, len(epoch.stints)) == (200, 2)
    assert abs(epoch.stints[1].first - 2500) <= 2
    assert abs(epoch.time_ns(5000) - START_NS - index[5000] * 5 * MS) < 0.1 * 5 * MS


@pytest.mark.parametrize(("rate_hz", "resolution_ns"), [(30_000, 1), (30_000, 1000), (625, MS), (3217.803, 1)])
def test_a_step_that_the_stamps_cannot_hold_does_not_drift(rate_hz, resolution_ns):
    exact = np.arange(300_000) * 1e9 / rate_hz
    (epoch,) = opened(with_times(START_NS + (np.rint(exact / resolution_ns) * resolution_ns).astype(np.int64))).epochs
    assert len(epoch.stints) == 1
    assert abs(epoch.time_ns(299_999) - START_NS - exact[-1]) <= max(2, resolution_ns / 10)


@pytest.mark.parametrize("write", [stores.prodml, stores.dasdae])
def test_vendor_files_at_30_khz_make_one_stint(write, tmp_path):
    truth = noise(270_000, 2, rate_hz=30_000.0)
    assert_holds(opened(stores.folder(truth, tmp_path, write, samples=90_000)), truth)


@pytest.mark.parametrize(("late", "reason"), [(8, "gap"), (0.4, "clock step"), (-0.4, "clock step"), (2.5, "gap")])
@pytest.mark.parametrize("layout", ["coordinate", "files", "vendor files", "tie points"])
def test_after_a_gap_or_clock_step_times_are_exact_and_the_rate_is_unchanged(late, reason, layout, tmp_path):
    truth = noise()
    parts = [truth.part(0, 200), truth.part(200, 400, late), truth.part(400, 600, late)]
    times_ns = np.concatenate([part.times_ns for part in parts])
    source = {
        "coordinate": lambda: to_zarr(dataset(truth, times_ns=times_ns), tmp_path),
        "files": lambda: files(tmp_path, parts),
        "vendor files": lambda: files(tmp_path, parts, stores.prodml),
        "tie points": lambda: stores.xdas(truth, tmp_path / "xdas.nc", [0, 199, 200, 599], times_ns),
    }[layout]()
    archive = opened(source)
    (epoch,), (hole,) = archive.epochs, archive.holes
    assert epoch.rate_hz == 100
    np.testing.assert_array_equal(all_times(epoch), times_ns)
    np.testing.assert_array_equal(read_all(epoch), truth.values)
    assert hole.reason.startswith(reason) and not hole.unreadable
    assert hole.end_ns == parts[1].start_ns


def test_every_block_joined_late_is_a_step_and_not_another_rate():
    index = np.arange(5000)
    times_ns = START_NS + index * 10 * MS + index // 500 * 4 * MS
    archive = opened(with_times(times_ns))
    assert (archive.epochs[0].rate_hz, len(archive.holes)) == (100, 9)
    np.testing.assert_array_equal(all_times(archive.epochs[0]), times_ns)


@pytest.mark.parametrize("jitter", [0.08, 0.2, 0.45])
def test_blocks_whose_starts_jitter_make_one_stint(jitter):
    wobble = np.repeat(np.random.default_rng(2).uniform(-jitter, jitter, 40), 500)
    (epoch,) = opened(with_times(START_NS + np.rint((np.arange(20_000) + wobble) * 10 * MS).astype(np.int64))).epochs
    assert (epoch.rate_hz, len(epoch.stints)) == (100, 1)


@pytest.mark.parametrize(
    "wobble",
    [
        0.4 * np.sin(np.arange(20_000) / 500),
        0.4 * np.sin(np.arange(20_000) / 3),
        0.4 * (-1.0) ** np.arange(20_000),
        np.random.default_rng(3).normal(0, 0.1, 20_000),
        0.4 * (np.arange(20_000) % 997 == 5),
    ],
)
def test_jitter_of_any_shape_leaves_one_stint(wobble):
    (epoch,) = opened(with_times(START_NS + np.rint((np.arange(20_000) + wobble) * 10 * MS).astype(np.int64))).epochs
    assert (epoch.rate_hz, len(epoch.stints)) == (100, 1)


def test_files_whose_starts_jitter_make_one_stint(tmp_path):
    truth = noise(1200)
    wobble = [0, 0.3, -0.2, 0.1, -0.4, -0.1, 0.35, 0.4, -0.3, 0.2, 0, -0.25]
    parts = [truth.part(100 * index, 100 * index + 100, late) for index, late in enumerate(wobble)]
    assert_holds(opened(files(tmp_path, parts, stores.prodml)), truth)


@pytest.mark.parametrize("write", [stores.netcdf4, stores.prodml])
def test_repeated_duplicated_and_misnamed_files_give_each_sample_once(write, tmp_path):
    truth = noise()
    parts = [truth.part(*ends) for ends in [(390, 600), (0, 200), (190, 400), (0, 200), (250, 350)]]
    archive = opened(files(tmp_path, parts, write))
    assert_holds(archive, truth)
    assert "320 samples repeat" in " ".join(archive.assumptions)


def test_a_coordinate_that_repeats_and_runs_out_of_order_gives_each_sample_once():
    truth = noise()
    assert_holds(opened(dataset(truth).isel(time=np.r_[390:600, 0:200, 190:400])), truth)


@pytest.mark.parametrize("late_s", [1.0, -1.0])
def test_the_data_wins_over_a_wrong_end_time_in_the_header(late_s, tmp_path):
    truth = noise()
    stores.prodml(truth.part(0, 300), tmp_path / "a.h5", header_late_s=late_s)
    stores.prodml(truth.part(300, 600), tmp_path / "b.h5")
    archive = opened(tmp_path)
    assert_holds(archive, truth)
    np.testing.assert_array_equal(archive.epochs[0].read(111, 222), truth.values[111:222])


def test_times_that_xarray_appended_in_a_finer_unit_are_right(tmp_path):
    truth = noise(60, rate_hz=1000.0)
    parts = [truth.part(0, 20), truth.part(20, 40, 0.3), truth.part(40, 60, 1)]
    to_zarr(dataset(parts[0]), tmp_path)
    with warnings.catch_warnings(action="ignore"):
        for part in parts[1:]:
            dataset(part).to_zarr(tmp_path, append_dim="time")
    np.testing.assert_array_equal(all_times(opened(tmp_path).epochs[0]), np.concatenate([p.times_ns for p in parts]))


def test_a_change_of_rate_or_channels_starts_an_epoch(tmp_path):
    first = noise(300)
    faster = noise(500, rate_hz=250.0, start_ns=START_NS + 3000 * MS)
    wider = noise(200, 30, start_ns=START_NS + 6000 * MS)
    back = replace(first, start_ns=START_NS + 8000 * MS)
    archive = opened(files(tmp_path, [first, faster, wider, back]))
    shapes = [(e.rate_hz, len(e.distance_m), e.samples) for e in archive.epochs]
    assert shapes == [(100, 24, 600), (250, 24, 500), (100, 30, 200)]
    assert [hole[:2] for hole in archive.holes] == [(START_NS + 5000 * MS, START_NS + 6000 * MS)]
    archive = opened(xr.concat([dataset(first), dataset(faster)], "time"))
    assert archive.holes == [] and sum(epoch.samples for epoch in archive.epochs) == 800
    assert [epoch.rate_hz for epoch in archive.epochs] == [100, 250]
    times_ns = np.concatenate([all_times(epoch) for epoch in archive.epochs])
    np.testing.assert_array_equal(times_ns, np.concatenate([first.times_ns, faster.times_ns]))


@pytest.mark.parametrize(
    ("units", "stamps"),
    [
        ("seconds since 1970-01-01", 1714564800 + np.arange(500) / 100),
        ("milliseconds since 2024-5-1 6:0:0 -6:00", np.arange(500, dtype=np.int32) * 10),
        ("microseconds since 2024-05-01T14:00:00.5+02:00", np.arange(500) * 10_000 - 500_000),
        ("days since 2024-05-01", 0.5 + np.arange(500) / 8_640_000),
        ("hours since 1900-01-01 00:00:00.0", 1089852 + np.arange(500) / 360_000),
    ],
)
def test_cf_times_agree_with_cftime(units, stamps):
    import cftime

    expected = cftime.num2pydate(stamps[[0, -1]], units.replace("-6:00", "-06:00")).astype("datetime64[ns]")
    (epoch,) = opened(with_stamps(stamps, units=units, calendar="standard")).epochs
    assert (epoch.rate_hz, len(epoch.stints)) == (100, 1)
    assert np.abs(all_times(epoch)[[0, -1]] - expected.view(np.int64)).max() <= 2000


@pytest.mark.parametrize("per_second", [1, 1e3, 1e6])
def test_bare_epoch_numbers_are_known_by_their_size(per_second):
    archive = opened(with_stamps((1714564800 + np.arange(500) / 100) * per_second))
    assert (archive.epochs[0].stints, archive.epochs[0].rate_hz) == ([(START_NS, 0, 500)], 100)
    assert "since 1970 are assumed" in archive.assumptions[0]


@pytest.mark.parametrize(
    "stamps", [np.arange(500) / 100, np.arange(500, dtype="f4") / 100, np.arange(500) * np.timedelta64(10, "ms")]
)
def test_relative_times_count_from_the_stated_start(stamps):
    (epoch,) = opened(with_stamps(stamps).assign_attrs(start_time="2024-05-01T14:00:00+02:00")).epochs
    assert (epoch.stints, epoch.rate_hz) == ([(START_NS, 0, 500)], 100)
    assert "--start" in " ".join(opened(with_stamps(stamps)).assumptions)


def test_sample_numbers_need_a_rate_and_keep_their_gaps():
    data = with_stamps(np.r_[0:200, 208:500])
    with pytest.raises(CablescaleError, match="--rate"):
        opened(data)
    assert opened(data, rate=50).epochs[0].stints == [(0, 0, 200), (208 * 20 * MS, 200, 292)]


@pytest.mark.parametrize(
    "data",
    [
        with_stamps((1714564800 + np.arange(9000) / 100).astype(np.float32), units="seconds since 1970-01-01"),
        with_stamps(np.arange(9000) * 10, units="ms since 2024-05-01", calendar="360_day"),
        with_times(START_NS + np.arange(9000) // 100 * 1000 * MS),
        with_times(START_NS + np.cumsum(np.random.default_rng(0).exponential(10 * MS, 9000)).astype(np.int64)),
    ],
)
def test_unusable_stamps_are_refused_until_a_rate_is_given(data):
    with pytest.raises(CablescaleError, match="--rate"):
        opened(data)
    (epoch,) = opened(data, rate=100, start="2024-05-01T12:00:00").epochs
    assert epoch.stints == [(START_NS, 0, 9000)]


def test_samples_with_no_stamp_are_reported():
    times_ns = noise().times_ns
    times_ns[100:110] = np.iinfo(np.int64).min
    (hole,) = opened(with_times(times_ns)).holes
    assert hole[:2] == (START_NS + 1000 * MS, START_NS + 1100 * MS)
    assert "10 samples" in hole.reason


def sampled(path, truth, starts_ns, lengths, sampling):
    """As Xdas writes a sampled coordinate. `sampling` is the value and attributes of its variable for the step."""
    data = xr.Dataset(
        {
            "__values__": (("time", "distance"), truth.values),
            "time_values": ("time_points", np.array(starts_ns).view("datetime64[ns]")),
            "time_lengths": ("time_points", lengths),
            "time_sampling": ((), *sampling),
        },
        {"distance": truth.distance_m},
    )
    data.to_netcdf(path, engine="h5netcdf")
    return path


EXACT_THIRDS = {"sampling_numerator": 10**8, "sampling_numerator_units": "nanoseconds", "sampling_denominator": 3}


@pytest.mark.parametrize(
    ("rate_hz", "sampling"),
    [
        (100, (np.nan, {"sampling_interval": 10, "sampling_interval_units": "milliseconds"})),
        (30, (np.nan, {"sampling_interval": 33, "sampling_interval_units": "milliseconds", **EXACT_THIRDS})),
        (100, (10_000, {"units": "microseconds"})),
    ],
)
def test_sampled_coordinates_give_the_rate_and_the_gaps(rate_hz, sampling, tmp_path):
    truth = noise()
    later_ns = START_NS + 60_000 * MS
    (epoch,) = opened(sampled(tmp_path / "a.nc", truth, [START_NS, later_ns], [250, 350], sampling)).epochs
    assert (epoch.rate_hz, epoch.stints) == (rate_hz, [(START_NS, 0, 250), (later_ns, 250, 350)])
    with pytest.raises(CablescaleError, match="do not add up"):
        opened(sampled(tmp_path / "b.nc", truth, [START_NS], [250], sampling))


def test_a_sampled_distance_is_expanded():
    data = xr.Dataset({"__values__": (("time", "distance"), noise(9, 5).values)})
    data["distance_values"] = ("distance_points", [10.0, 100.0], {"units": "ft"})
    data["distance_lengths"] = ("distance_points", [3, 2])
    data["distance_sampling"] = ((), np.nan, {"sampling_interval": 2.5})
    variables = xarray_variables(data)
    (coordinate,) = expanded(next(each for each in variables if each.name == "__values__"), 1, variables)
    assert (coordinate.name, coordinate.units) == ("distance", "ft")
    assert coordinate.read(slice(None)).tolist() == [10, 12.5, 15, 100, 102.5]


def test_dates_that_begin_at_1970_count_from_the_stated_start():
    data = with_times(np.arange(500) * 10 * MS).assign_attrs(start_time="2024-05-01T12:00:00")
    assert opened(data).epochs[0].stints == [(START_NS, 0, 500)]
