import json

import numpy as np
import pytest

from cablescale.errors import CablescaleError
from cablescale.sources.routes.route import Route, leg_lengths, read_route

DISTANCE, LATITUDE, LONGITUDE, DEPTH = [0, 1524, 15240], [54.5, 54.5125, 54.625], [-0.25, -0.25, -0.175], [3, 12.5, 41]
PLAIN = "distance_m,latitude,longitude,depth_m\n0,54.5,-0.25,3\n1524,54.5125,-0.25,12.5\n15240,54.625,-0.175,41\n"
TABLES = {
    "plain": PLAIN,
    "kp": "KP,Lat,Lon,Depth\n0,54.5,-0.25,3\n1.524,54.5125,-0.25,12.5\n15.240,54.625,-0.175,41\n",
    "kp in metres": PLAIN.replace("distance_m", "KP"),
    "no unit": PLAIN.replace("distance_m", "Distance"),
    "feet": "DistanceFt,lat,lng,depth\n0,54.5,-0.25,3\n5000,54.5125,-0.25,12.5\n50000,54.625,-0.175,41\n",
    "continental": "Liste des positions (latitude, longitude)\n\n"
    + PLAIN.replace(",", ";").replace(".", ",").replace("15240", "15.240"),
    "tabs and a row of units": PLAIN.replace("_m", "").replace("\n", "\nm,deg,deg,m\n", 1).replace(",", "\t"),
    "spaces": "# " + PLAIN.replace(",", "   "),
    "descending, with a repeat": "\n".join(PLAIN.splitlines()[line] for line in (0, 3, 2, 2, 1)),
    "a row without coordinates": PLAIN + "16000,,,\n",
    "0 to 360": PLAIN.replace("-0.25", "359.75").replace("-0.175", "359.825"),
    "west in the name": PLAIN.replace("longitude", "longitude (°W)").replace("-", ""),
    "elevation": "km,lat,lon,elevation_m\n0,54.5,-0.25,-3\n1.524,54.5125,-0.25,-12.5\n15.24,54.625,-0.175,-41\n",
    "negative depth": "km,lat,lon,depth_m\n0,54.5,-0.25,-3\n1.524,54.5125,-0.25,-12.5\n15.24,54.625,-0.175,-41\n",
    "minutes and seconds": "KP (km);Latitude;Longitude;Water depth (m)\n"
    "0;54° 30,000' N;000° 15,000' W;3\n1,524;N54 30,75;-0 15;12,5\n15,24;54°37'30\"N;0:10:30 W;41\n",
    "position list": "Event,Lat deg,Lat min,Lat dir,Lon deg,Lon min,Lon dir,Distance between (km),KP,"
    "Cable distance (km),Depth (m),Burial depth (m)\n"
    "BMH,54,30,N,0,15,W,,0,0,3,1\nAC 1,54,30.75,N,0,15,W,1.4,1.4,1.524,12.5,1\n"
    "AC 2,54,37.5,N,0,10.5,W,13.4,14.8,15.24,41,2\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "route").write_bytes(text.encode(encoding))
        return read_route(tmp_path / "route")

    return read


def assert_is_the_route(route):
    found = [route.distance_m, route.latitude, route.longitude, route.depth_m]
    np.testing.assert_allclose(found, [DISTANCE, LATITUDE, LONGITUDE, DEPTH], atol=1e-9)


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_table_gives_the_same_route(read, form):
    assert_is_the_route(read(TABLES[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_saved_by_windows_gives_the_same_route(read, encoding):
    assert_is_the_route(read(TABLES["minutes and seconds"].replace("\n", "\r\n"), encoding))


def test_a_no_data_value_is_an_unknown_depth(read):
    np.testing.assert_array_equal(read(PLAIN.replace(",41", ",-9999")).depth_m, [3, 12.5, np.nan])


def test_assumptions_and_doubts_are_noted(read):
    assert read(PLAIN).notes == ()
    assert "read as km" in read(TABLES["kp"]).notes[0]
    assert "line 3 and line 4" in read(PLAIN.replace("54.625", "55.625")).notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("54.625", "94.625"), "line 4: latitude 94.625 is outside"),
        (PLAIN.replace("-0.175", "-190"), "line 4: longitude -190 is outside"),
        (PLAIN.replace("54.625", "54 61.5 N"), "line 4: latitude '54 61.5 N' is not a coordinate"),
        (PLAIN.replace("54.625", "54.625 E"), "is not a coordinate"),
        (PLAIN.replace("54.625", ""), "line 4: latitude or longitude is missing"),
        (PLAIN.replace("54.625,-0.175", "0,0"), "line 3 and line 4 are 6,04.* m apart on the ground"),
        (PLAIN.replace("15240", "1524"), "but 0 m along the fibre"),
        (PLAIN.replace(",41", ",41000"), "a depth of 41000 m is impossible"),
        (PLAIN.replace("distance_m", "channel"), "Name that one distance_m"),
        (PLAIN.replace("depth_m", "distance_ft"), "seem to hold the same thing"),
        (TABLES["feet"].replace("DistanceFt", "distance"), "could be in feet or in metres"),
        (PLAIN.split("\n", 1)[1], "no row names the columns"),
        (PLAIN[: PLAIN.index("1524")], "at least two points"),
        ('{"type": "LineString",', "line 1, column 23 is not valid JSON"),
        ('{"type": "Point", "coordinates": [1, 2]}', "no LineString"),
        ('{"type": "LineString", "coordinates": [1, 2]}', "must be a list of"),
        ('{"type": "LineString", "coordinates": [[35, 139], [35.1, 139]]}', "not swapped"),
        ('{"type": "MultiLineString", "coordinates": [[[0, 0], [0, 1]], [[5, 5], [5, 6]]]}', "do not join"),
        ('{"cables": []}', "neither GeoJSON nor FDSN"),
    ],
)
def test_impossible_and_ambiguous_routes_are_refused(read, text, message):
    with pytest.raises(CablescaleError, match=f"^Route .*{message}"):
        read(text)


def test_geojson_cut_at_the_antimeridian_is_one_route(read):
    parts = [[[179.5, 0, -100], [180, 0, -200]], [[-180, 0, -200], [-179.5, 0, -400]]]
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 1]}},
        {"type": "Feature", "geometry": {"type": "MultiLineString", "coordinates": parts}},
    ]
    route = read({"type": "FeatureCollection", "features": features})
    degree_m = 2 * np.pi * 6378137 / 360
    latitude, longitude, depth_m = route.locate(np.array([0.25, 0.75]) * degree_m)
    np.testing.assert_allclose([latitude, longitude, depth_m], [[0, 0], [179.75, -179.75], [150, 300]], atol=1e-6)


def test_geojson_heights_of_zero_are_not_depths(read):
    assert np.isnan(read({"type": "LineString", "coordinates": [[0, 0, 0], [0, 1, 0]]}).depth_m).all()


def fdsn(*groups):
    common = {"cable_id": "CA1", "fiber_id": "F1", "coordinate_system": "geographic", "distance_along_fiber_unit": "m"}
    return {"interrogators": [{"acquisitions": [{"channel_groups": [common | group]} for group in groups]}]}


ARRAYS = {"distances_along_fiber": DISTANCE, "x_coordinates": LONGITUDE, "y_coordinates": LATITUDE}


def test_fdsn_channel_objects_in_several_groups(read):
    channels = [
        {"distance_along_fiber": d / 1000, "x_coordinate": x, "y_coordinate": y, "elevation_above_sea_level": -z}
        for d, x, y, z in zip(DISTANCE, LONGITUDE, LATITUDE, DEPTH, strict=True)
    ]
    unlocated = {"distance_along_fiber": 20, "x_coordinate": None, "y_coordinate": None}
    unit = {"distance_along_fiber_unit": "kilometer"}
    assert_is_the_route(read(fdsn(unit | {"channels": channels[:2]}, unit | {"channels": [*channels[1:], unlocated]})))


def test_fdsn_arrays_add_burial_to_the_depth_of_the_seabed(read):
    heights = {"elevations_above_sea_level": [-2, -11.5, -39], "depths_below_surface": [1, 1, 2]}
    assert_is_the_route(read(fdsn({"channels": ARRAYS | heights})))


def test_fdsn_in_utm(read):
    arrays = {"distances_along_fiber": [0, 1000], "x_coordinates": [5e5, 5e5], "y_coordinates": [0, 999.6]}
    route = read(fdsn({"coordinate_system": "UTM", "reference_frame": "UTM Zone 31N", "channels": arrays}))
    np.testing.assert_allclose([route.latitude, route.longitude], [[0, 1000 / 110574.276], [3, 3]], atol=1e-8)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([{}, {"fiber_id": "F2"}], "several fibres"),
        ([{"coordinate_system": "local"}], "Only geographic and UTM"),
        ([{"coordinate_system": "UTM", "reference_frame": "WGS84"}], "must give the zone and hemisphere"),
        ([{"coordinate_system": "UTM", "reference_frame": "UTM 30N"}], "is not a UTM position"),
        ([{"coordinate_system": "UTM", "reference_frame": "Harbour 1962 / UTM 30N"}], "names no datum that is known"),
        ([{"channels": {"distances_along_fiber": [0] * 1_000_001}}], "over 1,000,000 channels"),
        ([{"distance_along_fiber_unit": "furlong"}], "Use meter"),
        ([{"channels": ARRAYS | {"x_coordinates": [1]}}], "3 distances but 1 x_coordinates"),
    ],
)
def test_fdsn_that_cannot_be_charted_is_refused(read, groups, message):
    with pytest.raises(CablescaleError, match=message):
        read(fdsn(*({"channels": ARRAYS} | group for group in groups)))


# The expected values of the next three tests come from PROJ, and Krüger's series gives the same for the first.
@pytest.mark.parametrize(
    ("frame", "x", "y", "expected"),
    [
        ("UTM Zone 11N", 328050.69, 4407542.05, (39.80047620, -119.00849965)),
        ("WGS 84 / UTM zone 56S", 334900, 6252300, (-33.85669852, 151.21529595)),
        ("56H", 334900, 6252300, (-33.85669852, 151.21529595)),
        ("EPSG:32660", 830000, 1000000, (9.03427811, -179.99868369)),
        ("zone 33 north", 430000, 8700000, (78.35635790, 11.89168859)),
    ],
)
def test_each_way_to_name_a_utm_zone(read, frame, x, y, expected):
    arrays = {"distances_along_fiber": [0, 1000], "x_coordinates": [x, x], "y_coordinates": [y, y + 900]}
    route = read(fdsn({"coordinate_system": "UTM", "reference_frame": frame, "channels": arrays}))
    np.testing.assert_allclose([route.latitude[0], route.longitude[0]], expected, atol=2e-8, rtol=0)


def test_leg_lengths_are_geodesic():
    assert leg_lengths(np.array([60, 60.4]), np.array([10, 10.5])) == pytest.approx(52489.516, abs=0.01)
    assert leg_lengths(np.array([40, 45]), np.array([0, 10])) == pytest.approx(990887.645, abs=0.1)


def test_positions_follow_the_geodesic_across_the_antimeridian():
    route = Route(np.array([0, 4000]), np.array([-17, -16.5]), np.array([179.7, -179.5]), np.full(2, np.nan))
    latitude, longitude, depth_m = route.locate(np.array([1000]))
    np.testing.assert_allclose([latitude[0], longitude[0]], [-16.8752939, 179.9003926], atol=2e-5, rtol=0)
    assert np.isnan(depth_m[0])


def test_nothing_beyond_the_ends_has_a_position_and_a_coil_has_one(read):
    located = np.array(read(PLAIN + "15300,54.625,-0.175,41\n").locate(np.array([-1, 0, 15270, 15300, 15301])))
    assert np.isnan(located[:, [0, 4]]).all()
    np.testing.assert_allclose(located[:, 1:4].T, [[54.5, -0.25, 3], [54.625, -0.175, 41], [54.625, -0.175, 41]])
