"""The demo, which is also the test of passages and vessels from the samples to the catalog."""

import contextlib
import io
import os

import pandas as pd
import pytest

import cablescale
from cablescale.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["demo", "--out", str(out)]) == 0
    return out, printed.getvalue()


def test_the_story_is_one_row_each(demo):
    out, printed = demo
    assert "Found 4 of 4 simulated events, and 0 others." in printed
    assert "DEMO CARGO" in printed and "none in AIS" in printed
    catalog = cablescale.open_catalog(out)
    assert catalog.events["kind"].tolist() == ["passing", "passing", "sustained", "cable-wide"]
    ship, drag, load, quake = catalog.events.itertuples()
    start = pd.Timestamp("2025-01-01", tz="UTC")

    assert (ship.vessel_mmsi, ship.vessel_name, ship.unidentified) == (200000001, "DEMO CARGO", False)
    assert (ship.peak_time - start).total_seconds() == pytest.approx(220, abs=3)
    assert [ship.peak_m, ship.range_m] == pytest.approx([1700, 60], abs=20)
    assert [ship.wave_speed_mps, ship.ground_speed_mps] == pytest.approx([1500, 7], rel=0.1)

    assert pd.isna(drag.vessel_mmsi) and drag.unidentified
    assert [drag.peak_m, drag.range_m] == pytest.approx([3700, 2], abs=20)
    assert [drag.wave_speed_mps, drag.ground_speed_mps] == pytest.approx([250, 2], rel=0.1)

    assert load.peak_m == pytest.approx(3700, abs=20)
    assert pd.isna([[row.range_m, row.wave_speed_mps, row.ground_speed_mps] for row in (load, quake)]).all()
    crossed = dict(zip(catalog.crossings["name"], catalog.crossings["event_id"], strict=True))
    assert crossed == {"DEMO CARGO": ship.event_id, "DEMO SAILBOAT": ""}
    assert any("left from right" in note for note in catalog.run["cables"][0]["notes"])


def test_other_ais_and_no_route_read_no_samples(demo, tmp_path):
    out, _ = demo
    before = cablescale.open_catalog(out).events
    for chunk in (out / "cable.zarr/strain/c").rglob("*"):
        if chunk.is_file():  # unreadable from now on, but unchanged to look at
            stat = chunk.stat()
            chunk.write_bytes(bytes(stat.st_size))
            os.utime(chunk, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    (tmp_path / "ais.csv").write_text((out / "ais.csv").read_text().replace("DEMO CARGO", "=RENAMED"))
    settings = {"name": "demo", "rho": 10, "tension": 4e5, "workers": 1}

    renamed = cablescale.scan(out / "cable.zarr", out, route=out / "route.csv", ais=tmp_path / "ais.csv", **settings)
    assert renamed.run["complete"] and renamed.events["vessel_name"][0] == "=RENAMED"
    pd.testing.assert_frame_equal(renamed.events.drop(columns="vessel_name"), before.drop(columns="vessel_name"))

    bare = cablescale.scan(out / "cable.zarr", out, **settings)
    assert bare.run["complete"] and not bare.events["unidentified"].any()
    assert bare.events["range_m"][:2].tolist() == pytest.approx(before["range_m"][:2].tolist(), abs=0.2)


def test_a_route_of_the_users_own_is_not_replaced(tmp_path, capsys):
    (tmp_path / "route.csv").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert "route.csv is not as the demo writes it" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["route.csv"]
