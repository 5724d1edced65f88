"""The earthquakes in the field recordings, whose times are model-labelled from plots."""

import pandas as pd
import pytest

import cablescale
from cablescale.archive.opening import open_archive

pytestmark = pytest.mark.slow


def scanned(path, **settings):
    events = cablescale.scan(path, **settings).events
    assert events[["range_m", "wave_speed_mps", "ground_speed_mps"]].isna().all(axis=None)  # nothing passed them
    first = pd.Timestamp(open_archive(str(path)).epochs[0].stints[0].start_ns, tz="UTC")
    return events.assign(start_s=(events["start_time"] - first).dt.total_seconds())


@pytest.mark.parametrize("settings", [{"nominal": (0, 2.3)}, {}], ids=["nominal", "by itself"])
def test_madeira(field_data, settings):
    events = scanned(field_data / "madeira_optodas.hdf5", **settings)
    assert events["kind"].tolist() == ["cable-wide"]
    assert 2.0 <= events["start_s"][0] <= 3.2


@pytest.mark.parametrize("settings", [{"nominal": (0, 7.5)}, {}], ids=["nominal", "by itself"])
def test_porotomo(field_data, settings):
    events = scanned(field_data / "porotomo.nc", **settings)
    assert events["kind"].tolist() == ["cable-wide"]
    assert 8 <= events["start_s"][0] <= 9.5


def test_landwuest(field_data):
    """A source near 130 m bursts throughout, and far louder than the earthquake."""
    events = scanned(field_data / "landwuest.nc")
    is_quake = events["kind"] == "cable-wide"
    assert events["start_s"][is_quake].tolist() == pytest.approx([15.5], abs=0.7)
    assert (~is_quake).any() and events["peak_m"][~is_quake].between(115, 175).all()


def test_valencia(field_data):
    events = scanned(field_data / "valencia_febus_example.h5")
    assert events["start_s"].tolist() == pytest.approx([2.25], abs=0.3)
    assert events["peak_m"][0] == pytest.approx(950, abs=35)
