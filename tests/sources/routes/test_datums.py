"""Routes on other datums and grids than WGS 84, against a shift that is worked out here without PROJ."""

import json

import numpy as np
import pyproj
import pytest

from cablescale.errors import CablescaleError
from cablescale.sources.routes import datums
from cablescale.sources.routes.route import leg_lengths, read_route

# A place, the ellipsoid (a, 1/f), and the usual mean shift of its centre to WGS 84's, which is good to about 10 m.
DATUMS = {
    "ED50": ((56.0, 3.0), (6378388.0, 297.0), (-87, -98, -121)),
    "NAD27": ((36.8, -122.0), (6378206.4, 294.9786982), (-8, 160, 176)),
    "Tokyo": ((35.2, 139.9), (6377397.155, 299.1528128), (-148, 507, 685)),
    "AGD66": ((-33.9, 153.0), (6378160.0, 298.25), (-133, -48, 148)),
    "WGS84": ((56.0, 3.0), (6378137.0, 298.257223563), (0, 0, 0)),
}
LATITUDES = "distance_m,latitude,longitude\n0,56,3\n1200,56.01,3\n"


def on_wgs84(datum):
    place, (radius, inverse_flattening), shift = DATUMS[datum]
    north, east = np.radians(place)
    squared = 1 - (1 - 1 / inverse_flattening) ** 2
    normal = radius / np.sqrt(1 - squared * np.sin(north) ** 2)
    axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), (1 - squared) * np.sin(north)]
    x, y, z = normal * np.array(axes) + shift
    return np.degrees([np.arctan(z / np.hypot(x, y) / (1 - 0.00669437999014)), np.arctan2(y, x)])


def northing_on_meridian(datum):
    """On a zone's central meridian, the northing is 0.9996 of the arc from the equator."""
    (latitude, _), (radius, inverse_flattening), _ = DATUMS[datum]
    squared = 1 - (1 - 1 / inverse_flattening) ** 2
    angles = np.radians(np.linspace(0, latitude, 2000))
    arc_m = np.trapezoid(radius * (1 - squared) / (1 - squared * np.sin(angles) ** 2) ** 1.5, angles)
    return 0.9996 * arc_m + 1e7 * (latitude < 0)


def assert_starts_at(route, place, within_m=15):
    assert leg_lengths(np.array([route.latitude[0], place[0]]), np.array([route.longitude[0], place[1]])) < within_m


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "route").write_text(content if isinstance(content, str) else json.dumps(content))
        return read_route(tmp_path / "route")

    return read


def fdsn(system, frame, x, y):
    channels = {"distances_along_fiber": [0, 1200], "x_coordinates": x, "y_coordinates": y}
    return {"channel_groups": [{"coordinate_system": system, "reference_frame": frame, "channels": channels}]}


def line(crs, *positions):
    feature = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": positions}}
    return {"type": "FeatureCollection", "crs": crs, "features": [feature]}


def named(name):
    return {"type": "name", "properties": {"name": name}}


def eastings(top, header="distance_m,easting,northing", extra=""):
    y = northing_on_meridian("ED50")
    return f"{top}\n{header}\n0,500000,{y:.2f}{extra}\n1200,500000,{y + 1000:.2f}{extra}\n"


@pytest.mark.parametrize(
    ("frame", "datum"),
    [
        *((datum, datum) for datum in DATUMS),
        ("European Datum 1950", "ED50"),
        ("ed-50", "ED50"),
        ("EPSG:4230", "ED50"),
        ("ED50 / UTM zone 31N", "ED50"),
        ("GCS_North_American_1927", "NAD27"),
        ("Tokyo datum", "Tokyo"),
        ("ETRS89 (WGS 84)", "WGS84"),
    ],
)
def test_fdsn_latitudes_are_converted(read, frame, datum):
    latitude, longitude = DATUMS[datum][0]
    route = read(fdsn("geographic", frame, [longitude] * 2, [latitude, latitude + 0.01]))
    assert_starts_at(route, on_wgs84(datum))
    assert datum == "WGS84" or f"converted from {datum} to WGS 84, to about" in route.notes[0]


@pytest.mark.parametrize(
    ("frame", "datum"),
    [
        ("ED50 / UTM zone 31N", "ED50"),
        ("UTM 31U, ED 1950", "ED50"),
        ("23031", "ED50"),
        ("AGD66 zone 56 south", "AGD66"),
    ],
)
def test_fdsn_eastings_are_converted(read, frame, datum):
    y = northing_on_meridian(datum)
    assert_starts_at(read(fdsn("UTM", frame, [5e5] * 2, [y, y + 1000])), on_wgs84(datum))


def test_what_is_assumed_of_a_frame_is_noted(read):
    assert read(fdsn("geographic", "WGS84", [3, 3], [56, 56.01])).notes == ()
    assert "read as WGS 84" in read(fdsn("geographic", "unknown", [3, 3], [56, 56.01])).notes[0]
    notes = read(fdsn("UTM", "UTM 11S", [5e5] * 2, [3.8e6, 3.801e6])).notes
    assert "not as latitude band S" in notes[0] and "read as WGS 84" in notes[1]


@pytest.mark.parametrize(
    ("crs", "datum"),
    [
        (named("urn:ogc:def:crs:EPSG::4230"), "ED50"),
        (named("urn:ogc:def:crs:EPSG:6.6:4230"), "ED50"),
        ({"type": "EPSG", "properties": {"code": 4230}}, "ED50"),
        ({"type": "link", "properties": {"href": "http://www.opengis.net/def/crs/EPSG/0/4230"}}, "ED50"),
        (named("urn:ogc:def:crs:OGC:1.3:CRS84"), "WGS84"),
        (named("EPSG:4979"), "WGS84"),
        (None, "WGS84"),
    ],
)
def test_the_crs_of_geojson_is_followed(read, crs, datum):
    assert_starts_at(read(line(crs, [3, 56], [3, 56.01])), on_wgs84(datum))


def test_geojson_in_web_mercator(read):
    x, y = 6378137 * np.radians(3), 6378137 * np.arcsinh(np.tan(np.radians(56)))
    assert_starts_at(read(line(named("EPSG:3857"), [x, y], [x, y + 1000])), (56, 3), within_m=0.01)


TABLES_ON_ED50 = {
    "statement": "Datum: ED50\n" + LATITUDES,
    "statement in cells": "Geodetic datum,European 1950,\nVertical datum,LAT,\nDatum: 01.02.2024\n" + LATITUDES,
    "statement over a mention": "Checked against WGS84\nDatum: ED50, Spheroid: International 1924\n" + LATITUDES,
    "its name in full": "Geodetic datum,European Datum 1950\n" + LATITUDES,
    "title": "Route position list (ED50)\n" + LATITUDES,
    "name before the word": "Positions on the ED50 datum, as laid\n" + LATITUDES,
    "comment": LATITUDES + "# EPSG:4230\n",
    "footnote": LATITUDES + "All positions are ED 50\n",
    "column names": "Datum: WGS84\n" + LATITUDES.replace("itude", "itude_ED50"),
    "column": "distance_m,lat,lon,Datum,Depth datum\n0,56,3,ED50,Harbour\n1200,56.01,3,,Harbour\n",
    "eastings": eastings("CRS: EPSG:23031"),
    "eastings under several lines": eastings("Datum: ED50\nProjection: UTM\nZone: 31 North"),
    "eastings that name their grid": eastings("", "distance_m,X ED50 UTM31N (m),Y ED50 UTM31N (m)"),
    "eastings that name their datum": eastings("Grid EPSG:23031", "distance_m,Easting (ED50),Northing (ED50)"),
    "eastings with a column of zones": eastings("Datum: ED50", "distance_m,x,y,UTM zone", ",31N"),
    "a PROJ string": eastings("CRS: +proj=utm +zone=31 +ellps=intl +towgs84=-87,-98,-121"),
    "x and y in degrees": "CRS: EPSG:4230\n" + LATITUDES.replace("latitude,longitude", "y,x"),
}


@pytest.mark.parametrize("form", TABLES_ON_ED50)
def test_a_table_that_names_its_datum_is_converted(read, form):
    assert_starts_at(read(TABLES_ON_ED50[form]), on_wgs84("ED50"))


@pytest.mark.parametrize(
    "text",
    [
        "Tokyo to Lisbon, European 50 km section, Point 58\n" + LATITUDES,
        "Datum: WGS 84; Chart datum: Harbour; Projection: Lambert conformal\nSpheroid: WGS84\n" + LATITUDES,
        "distance_m,lat,lon,Datum,Zone\n0,56,3,01.02.2024,surf\n1200,56.01,3,02.02.2024,shelf\n",
        "distance_m,lat ED50,lon ED50,lat WGS84,lon WGS84\n0,56.001,3.001,56,3\n1200,56.011,3.001,56.01,3\n",
    ],
)
def test_what_only_looks_like_another_datum_moves_nothing(read, text):
    assert_starts_at(read(text), (56, 3), within_m=1e-6)


def test_the_british_national_grid_in_metres_and_in_km(read):
    """The Ordnance Survey's worked example, a water tower at Caister."""
    for unit, scale in (("m", 1), ("km", 1e-3)):
        rows = "".join(f"{d},{651409.804 * scale:.6f},{(313177.450 + d) * scale:.6f}\n" for d in (0, 1000))
        route = read(f"Projection: British National Grid\ndistance_m,easting_{unit},northing_{unit}\n{rows}")
        assert_starts_at(route, (52 + 39 / 60 + 28.8282 / 3600, 1 + 42 / 60 + 57.8663 / 3600), within_m=5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fdsn("geographic", "Harbour 1962", [3, 3], [56, 56.01]), "'Harbour 1962' names no datum that is known"),
        (fdsn("geographic", "日本測地系", [3, 3], [56, 56.01]), "names no datum that is known"),
        (fdsn("geographic", "GRS80", [3, 3], [56, 56.01]), "names no datum that is known"),
        (fdsn("geographic", "EPSG:999999", [3, 3], [56, 56.01]), "names no datum that is known"),
        (fdsn("geographic", "EPSG:4978", [3, 3], [56, 56.01]), "not a system of latitudes or of eastings"),
        (fdsn("geographic", "ED50", [150, 150], [-30, -30.01]), "no conversion from ED50 near latitude -30"),
        (fdsn("UTM", "Pulkovo 1942 Gauss zone 7N", [5e5] * 2, [6e6, 6.001e6]), "must give the zone"),
        (line(named("EPSG:27700"), [1, 52], [1, 52.01]), "look like degrees"),
        (line(named("EPSG:27700"), [5e5, 6.2e6], [5e5, 6.201e6]), "is not a position in OSGB36"),
        (line({"type": "link", "properties": {"href": "route.prj"}}, [3, 56], [3, 56.01]), "names no datum"),
        (line(None, [5e5, 6.2e6], [5e5, 6.201e6]), "name their system"),
        ("Datum: Harbour, Ellipsoid: WGS84\n" + LATITUDES, "'Harbour' names no datum"),
        ("On the Harbour 1962 datum\n" + LATITUDES, "names no datum"),
        ("Spheroid: Clarke 1866\n" + LATITUDES, "names no datum"),
        (LATITUDES.replace("itude", "itude (HD62)"), "names no datum"),
        ("Converted between ED50 and WGS84\n" + LATITUDES, r"lie 1\d\d m apart"),
        (eastings(""), "does not say which grid 'easting' and 'northing' are on"),
        (eastings("Datum: ED50\n5 m spacing"), "does not say which grid"),
        (eastings("CRS: +proj=utm +zone=31 +ellps=intl"), "no conversion"),
    ],
)
def test_a_frame_that_cannot_be_converted_is_refused(read, content, message):
    with pytest.raises(CablescaleError, match=message):
        read(content)


def test_proj_is_offline_while_it_converts_and_is_left_as_it_was(read, monkeypatch):
    enabled = []

    def stop(*_):
        enabled.append(pyproj.network.is_network_enabled())
        raise CablescaleError("stopped before PROJ could look for a grid")

    monkeypatch.setattr(datums, "_datums", stop)
    pyproj.network.set_network_enabled(True)
    try:
        with pytest.raises(CablescaleError, match="stopped"):
            read("Datum: EPSG:4230\n" + LATITUDES)
        enabled.append(pyproj.network.is_network_enabled())
    finally:
        pyproj.network.set_network_enabled(False)
    assert enabled == [False, True]


@pytest.mark.parametrize(("code", "datum"), [(4230, "ED50"), (23031, "ED50"), (4326, "WGS84")])
def test_a_prj_file_names_the_frame_of_a_table(code, datum, read, tmp_path):
    (tmp_path / "route.prj").write_text(pyproj.CRS(code).to_wkt("WKT1_ESRI"))
    northing = northing_on_meridian(datum)
    on_grid = f"distance_m,easting,northing\n0,500000,{northing}\n1200,500000,{northing + 1100}\n"
    assert_starts_at(read(on_grid if code == 23031 else LATITUDES), on_wgs84(datum))
    assert_starts_at(read("Datum: WGS 84\n" + LATITUDES), (56, 3), within_m=0.01)


@pytest.mark.parametrize("properties", [{"datum": "ED50"}, {"EPSG": 4230}, {"crs": "EPSG:4230"}])
def test_a_datum_among_the_properties_of_a_line_is_not_taken_for_wgs_84(properties, read):
    feature = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[3, 56], [3, 56.01]]}}
    with pytest.raises(CablescaleError, match='Add "crs": "EPSG:4230" or "crs": "WGS 84"'):
        read({**feature, "properties": properties})
    assert_starts_at(read({**feature, "properties": properties, "crs": "EPSG:4230"}), on_wgs84("ED50"))
    assert_starts_at(read({**feature, "properties": properties, "crs": "WGS 84"}), (56, 3), within_m=0.01)
    harmless = {"Datum": "2024-05-01", "crs": "ETRS89", "vertical_datum": "ED50"}
    assert_starts_at(read({**feature, "properties": harmless}), (56, 3), within_m=0.01)
