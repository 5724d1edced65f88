import csv
import json
from importlib.resources import files

import fsspec
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from cablescale.catalog.catalog import open_catalog
from cablescale.catalog.stored.exports import export
from cablescale.catalog.table import COLUMNS, empty_events
from cablescale.errors import CablescaleError
from tests.catalog.tables import event, events_of, sample_events

AWKWARD = ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1", "'=1", 'a,"b"\nc', "NA", "007", "Île <&> \x01 50%"]


def awkward_events():
    return events_of(*(event(name, 0, 1, -50, -10, cable=name, zone=name, vessel_name=name) for name in AWKWARD))


def assert_valid_quakeml(path):
    schemas, document = files("obspy") / "io" / "quakeml" / "data", etree.parse(path)
    etree.XMLSchema(file=str(schemas / "QuakeML-1.2.xsd")).assertValid(document)
    etree.RelaxNG(file=str(schemas / "QuakeML-1.2.rng")).assertValid(document)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("make", [sample_events, awkward_events, empty_events])
def test_tables_come_back_unchanged(tmp_path, suffix, make):
    export(make(), tmp_path / f"events{suffix}")
    pd.testing.assert_frame_equal(open_catalog(tmp_path / f"events{suffix}").events, make(), check_exact=True)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.text("'=+-@ \t\n,\"a1é"), st.integers(0, 4 * 10**18), st.floats(allow_infinity=False))
def test_csv_loses_no_text_nanosecond_or_digit(text, nanoseconds, number):
    events = events_of(event("a", 0, 1, 0, 1, cable=text, peak_time=nanoseconds, score=number))
    export(events, "memory://round-trip.csv")
    pd.testing.assert_frame_equal(open_catalog("memory://round-trip.csv").events, events, check_exact=True)
    fsspec.filesystem("memory").rm("round-trip.csv")


def test_plain_pandas_sees_the_same_rows_in_csv_and_parquet(tmp_path):
    export(sample_events(), tmp_path / "events.csv")
    export(sample_events(), tmp_path / "events.parquet")
    text, binary = pd.read_csv(tmp_path / "events.csv"), pd.read_parquet(tmp_path / "events.parquet")
    assert list(text) == list(binary) == list(COLUMNS)
    assert ",219000123,HAVØRN," in (tmp_path / "events.csv").read_text(encoding="utf-8")
    assert text["start_time"][0] == "2024-03-01T00:00:10.250000Z"
    assert list(pd.to_datetime(text["start_time"])) == list(binary["start_time"])
    pd.testing.assert_frame_equal(text.select_dtypes(["number", "bool"]), binary.select_dtypes(["number", "bool"]))


def test_no_text_cell_is_a_formula_and_negative_numbers_stay_numbers(tmp_path):
    export(awkward_events(), tmp_path / "events.csv")
    assert (tmp_path / "events.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "events.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["start_m"] for row in rows] == ["-50.0"] * len(AWKWARD)
    assert not [
        row for row in rows for name in ("event_id", "cable", "zone", "vessel_name") if row[name].lstrip()[0] in "=+-@"
    ]


def test_geojson_follows_rfc_7946(tmp_path):
    export(sample_events(), tmp_path / "events.geojson")
    document = json.loads((tmp_path / "events.geojson").read_bytes(), parse_constant=pytest.fail)
    placed, unplaced, _ = document["features"]
    assert (document["type"], placed["type"], placed["id"]) == ("FeatureCollection", "Feature", "a")
    assert placed["geometry"] == {"type": "Point", "coordinates": [-179.95, -16.5]}
    assert (placed["properties"]["depth_m"], placed["properties"]["speed_mps"]) == (410.5, None)
    assert unplaced["geometry"] is None
    assert unplaced["properties"]["cut_short"] is True
    mmsi = [feature["properties"]["vessel_mmsi"] for feature in document["features"]]
    assert repr(mmsi) == "[None, 219000123, None]" and unplaced["properties"]["vessel_name"] == "HAVØRN"
    assert list(placed["properties"]) == list(COLUMNS)


def test_obspy_reads_quakeml_back(tmp_path):
    from obspy import UTCDateTime, read_events

    export(sample_events(), tmp_path / "events.xml")
    assert_valid_quakeml(tmp_path / "events.xml")
    placed, unplaced, _ = read_events(tmp_path / "events.xml")
    origin = placed.preferred_origin()
    assert (origin.latitude, origin.longitude, origin.depth) == (-16.5, -179.95, 410.5)
    assert origin.time == UTCDateTime("2024-03-01T00:00:10.25")
    assert not unplaced.origins
    assert unplaced.picks[0].time == UTCDateTime("2024-03-01T00:00:30")
    assert (unplaced.extra.kind.value, float(unplaced.extra.speed_mps.value)) == ("moving", -33.3)
    assert (unplaced.extra.vessel_mmsi.value, unplaced.extra.vessel_name.value) == ("219000123", "HAVØRN")
    assert "vessel_mmsi" not in placed.extra and placed.extra.unidentified.value == "false"


@pytest.mark.parametrize("make", [awkward_events, empty_events])
def test_quakeml_is_valid_whatever_the_names(tmp_path, make):
    export(make(), tmp_path / "events.xml")
    assert_valid_quakeml(tmp_path / "events.xml")
    assert len(set(etree.parse(tmp_path / "events.xml").xpath("//*[local-name()='event']/@publicID"))) == len(make())


def test_a_failed_export_is_explained_and_leaves_nothing(tmp_path):
    (tmp_path / "taken.csv").mkdir()
    with pytest.raises(CablescaleError, match=r"End it in \.csv"):
        export(sample_events(), tmp_path / "events.kml")
    with pytest.raises(CablescaleError, match=r"Cannot write .*taken\.csv"):
        export(sample_events(), tmp_path / "taken.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["taken.csv"]
