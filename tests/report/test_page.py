"""The report in a real browser."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from cablescale.catalog.display import KIND_COLOURS
from cablescale.catalog.table import COVERAGE_COLUMNS, conform, empty_coverage, empty_events
from cablescale.catalog.zones import Zone
from cablescale.pictures.picture import LEVEL_COLOURS, Picture
from cablescale.report.data import CableReport, MapPictures, ScoreMap
from cablescale.report.images import ALARM_COLOURS
from cablescale.report.page import render_report
from tests.report.runs import SECOND, START, make_run, with_vessels

pytestmark = pytest.mark.slow

PIXEL = """([selector, x, y]) => "#" + [...find(selector).getContext("2d").getImageData(x, y, 1, 1).data]
    .slice(0, 3).map((value) => value.toString(16).padStart(2, "0")).join("")"""
# Of a close-up's plot, under its heading and scale.
COLOURS = """(selector) => [...new Set(new Uint32Array(find(selector).getContext("2d").getImageData(52, 24, 999, 999)
    .data.buffer))]
    .map((rgba) => "#" + [0, 8, 16].map((at) => (rgba >> at & 255).toString(16).padStart(2, "0")).join(""))"""


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def show(browser, tmp_path):
    """Open a report offline, far from UTC. Any script error or request for another file fails the test."""
    page = browser.new_page(offline=True, timezone_id="Pacific/Fiji", viewport={"width": 1300, "height": 1200})
    path, problems = tmp_path / "report.html", []
    page.on("pageerror", problems.append)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda asked: asked.url.startswith(("data:", path.as_uri())) or problems.append(asked.url))

    def show(events, coverage, *cables):
        path.write_text(render_report(events, coverage, cables), encoding="utf-8")
        page.goto(path.as_uri())
        page.wait_for_selector("body.ready")
        return page

    yield show
    page.close()
    assert not problems


def listed(page):
    return page.locator("#events tbody td:last-child").all_inner_texts()


def overview_point(page, seconds, metres):
    """Canvas pixels in the overview of one hour and 100 km, from the plot's frame alone."""
    left, right, top, bottom = page.evaluate("['left', 'right', 'top', 'bottom'].map((side) => overviewChart[side])")
    return left + (right - left) * seconds / 3600, bottom - (bottom - top) * metres / 100_000


def test_the_table_sorts_and_filters_as_pandas_does(show):
    events, coverage, cable = make_run(count=200)
    page = show(events, coverage, cable)
    assert listed(page) == list(events.nlargest(20, "score")["event_id"])
    page.click("th:has-text('Start')")
    page.click("#next")
    assert listed(page) == list(events["event_id"][20:40])

    page.uncheck("[value=vibration]")
    bounds = {
        "minScore": "20",
        "fromTime": "2024-03-01 00:20",
        "toTime": "2024-03-01 00:50",
        "fromKm": "30",
        "toKm": "70",
    }
    for name, value in bounds.items():
        page.fill(f"[name={name}]", value)
    expected = events.query(
        "kind != 'vibration' and score >= 20 and end_m >= 30000 and start_m <= 70000"
        " and end_time >= '2024-03-01 00:20Z' and start_time <= '2024-03-01 00:50Z'"
    )
    assert 3 < len(expected) < 20
    assert listed(page) == list(expected["event_id"])
    assert page.inner_text("#events tbody td").startswith(f"{expected['start_time'].iloc[0]:%Y-%m-%d %H:%M:%S}")
    page.click("#clear")
    assert page.inner_text("#count") == "1 to 20 of 200"


def test_events_and_gaps_are_drawn_where_they_are(show):
    events, coverage, cable = make_run(count=12)
    page = show(events, coverage, cable)
    strongest = events.loc[events["score"].idxmax()]
    x, y = overview_point(page, (strongest["peak_time"].value - START) / SECOND, strongest["peak_m"])
    assert page.evaluate(PIXEL, ["#overview canvas", x, y]) == KIND_COLOURS[strongest["kind"]]
    page.click("#overview canvas", position={"x": x, "y": y})
    assert strongest["event_id"] in page.inner_text("#events tr.chosen")

    x, y = overview_point(page, 540, 90_000)
    page.hover("#overview canvas", position={"x": x, "y": y})
    assert "Not examined: gap in the record" in page.inner_text("#tooltip")
    assert (
        page.evaluate(PIXEL, ["#overview canvas", x, y]) < "#e0" < page.evaluate(PIXEL, ["#overview canvas", x + 99, y])
    )
    assert "84.6%" in page.inner_text("#totals")  # nine tenths of the time, on 94 of 100 km


def test_dragging_zooms_and_filters(show):
    events, coverage, cable = make_run(count=40)
    page = show(events, coverage, cable)
    (x0, y0), (x1, y1) = overview_point(page, 1800, 50_000), overview_point(page, 3600, 100_000)
    ends = {"source_position": {"x": x0, "y": y0}, "target_position": {"x": x1, "y": y1}}
    page.drag_and_drop("#overview canvas", "#overview canvas", **ends)
    assert set(listed(page)) == set(events.query("end_time >= '2024-03-01 00:30Z' and end_m >= 50000")["event_id"])
    page.dblclick("#overview canvas")
    assert page.inner_text("#count") == "1 to 20 of 40"


def test_the_map_is_unbroken_across_the_antimeridian(show):
    page = show(*make_run(count=30))
    eastings = page.evaluate("[...EVENTS].sort((a, b) => a.peak_m - b.peak_m).map((event) => placeOnMap(event)[0])")
    assert eastings == sorted(eastings)
    assert 0 < eastings[0] < eastings[0] + 100 < eastings[-1] < page.locator("#chart").bounding_box()["width"]


def test_close_ups_and_calibration_health(show):
    events, coverage, cable = make_run(close_ups=3)
    page = show(events, coverage, dataclasses.replace(cable, close_ups=cable.close_ups[::-1]))
    assert page.locator("#close-ups article canvas").count() == 12
    assert events["event_id"][events["score"].idxmax()] in page.inner_text("#close-ups article:first-of-type")
    assert "12.3\t1.56\u201350" in page.inner_text("#events tbody tr")
    page.click("#events tbody a")
    assert events["event_id"][events["score"].idxmax()] in page.inner_text("#chosen:target article")
    assert page.locator("#health canvas").count() == 6
    assert page.inner_text("#health .notes") == "0.000 to 10.000 km: the wave model explains nothing here"


def panels(page):
    return page.locator("#chosen canvas").evaluate_all("(all) => all.map((canvas) => canvas.ariaLabel)")


def colours_in(page, selector):
    return set(page.evaluate(COLOURS, selector))


def test_every_event_has_a_picture_of_its_own_or_from_the_overview(show):
    events, coverage, cable = make_run(count=12, close_ups=1)
    first, second, third = events.nlargest(3, "score").itertuples()
    del cable.pictures.events[third.event_id]
    cable.pictures.overview.pixels[(third.peak_time.value - START) // (3 * SECOND), int(third.peak_m / 250)] = 51
    page = show(events, coverage, cable)
    expected = [["Samples", "Waves", "Spectrogram", "Score against its threshold"], ["Own band"], ["Activity"]]
    for event, names in zip((first, second, third), expected, strict=True):
        page.click(f"#events tr:has-text('{event.event_id}')")
        assert panels(page) == names
        assert LEVEL_COLOURS[-1] in colours_in(page, "#chosen canvas")


def test_one_loud_pixel_survives_in_the_overview_and_zooming_shows_the_detail_around_it(show):
    events, coverage, cable = make_run(count=1, close_ups=0)
    (event_id,) = events["event_id"]
    pixels = np.ones((3600, 1000), np.uint8)
    pixels[2001, 777] = 51
    overview = dataclasses.replace(cable.pictures.overview, pixels=pixels)
    fine = np.ones((100, 100), np.uint8)
    fine[:50, 50:] = 51
    detail = Picture("", START + 1996 * SECOND, START + 2006 * SECOND, 77_000, 79_000, fine, 25.0)
    cable = dataclasses.replace(cable, pictures=MapPictures(overview, cable.pictures.events, {event_id: detail}))
    page = show(events, coverage, cable)
    x, y = overview_point(page, 2001.5, 77_750)
    around = [page.evaluate(PIXEL, ["#overview canvas", x + dx, y + dy]) for dx in (-1, 0, 1) for dy in (-1, 0, 1)]
    assert sorted(around) == [LEVEL_COLOURS[-1], *[LEVEL_COLOURS[0]] * 8]

    bounds = {"fromTime": "2024-03-01 00:33:16", "toTime": "2024-03-01 00:33:26", "fromKm": "77", "toKm": "79"}
    for name, value in bounds.items():
        page.fill(f"[name={name}]", value)
    corners = [overview_point(page, seconds, metres) for seconds in (900, 2700) for metres in (25_000, 75_000)]
    seen = [page.evaluate(PIXEL, ["#overview canvas", *corner]) for corner in corners]
    assert seen == [LEVEL_COLOURS[index] for index in (0, -1, 0, 0)]  # early and far


def test_without_a_map_the_overview_shows_the_scores_on_a_logarithmic_scale(show):
    scores = ScoreMap(START, START + 3600 * SECOND, 0, 100_000)
    scores.add(START, 1800 * SECOND, np.array([0, 50_000, 100_000]), np.array([[10, 1e6], [10**3.5, np.nan]]))
    page = show(empty_events(), empty_coverage(), CableReport("north", "north.zarr", scores))
    corners = [overview_point(page, seconds, metres) for seconds in (900, 2700) for metres in (25_000, 75_000)]
    lowest, highest, middle, none = (page.evaluate(PIXEL, ["#overview canvas", *corner]) for corner in corners)
    assert (lowest, highest, none) == (ALARM_COLOURS[0], ALARM_COLOURS[-1], page.evaluate("MISSING"))
    assert list(bytes.fromhex(middle[1:])) == pytest.approx(list(bytes.fromhex(ALARM_COLOURS[2][1:])), abs=2)


def test_vessels_are_in_the_table_on_the_map_and_in_the_list_of_what_was_missed(show):
    events, coverage, cable = make_run(count=12)
    events, cable = with_vessels(events, cable)
    known, unknown = events.nlargest(2, "score")["event_id"]
    page = show(events, coverage, cable)
    assert "passing\tHAVØRN\t120\t6.0" in page.inner_text("#events tbody tr").replace("\n", "")
    page.click("#events tbody tr")
    assert panels(page)[-1] == "Range against time"

    missed = cable.crossings.iloc[1]
    x, y = page.evaluate(
        "placeOnMap", {"latitude": missed["latitude"] + 0.075, "longitude": missed["longitude"] - 0.045}
    )
    page.hover("#chart", position={"x": x, "y": y})
    assert page.inner_text("#tooltip").startswith("HAVØRN II\n2024-03-01 00:38:")  # 300 s after it crossed
    assert page.inner_text("#crossings .tally").startswith("1 of 2 crossings gave no event")
    rows = page.locator("#crossings tbody tr").all_inner_texts()
    assert [row.split("\t")[2::5] for row in rows] == [["002190001", "yes"], ["002190001", "no"]]

    page.check("[name=unidentified]")
    assert listed(page) == [unknown]
    page.click("#clear")
    page.fill("[name=search]", "219000123")
    assert listed(page) == [known]
    page.uncheck("[value=passing]")
    assert listed(page) == []


def test_a_fleet_shows_each_cable_and_its_failures(show):
    north, south = make_run("north", 5), make_run("south", 7, seed=1)
    failed = CableReport("west", "/data/west.zarr", north[2].overview, error="No such store.")
    coverage = [conform(rows, COVERAGE_COLUMNS) for rows in (north[1], south[1], pd.DataFrame({"cable": ["west"]}))]
    page = show(pd.concat([north[0], south[0]]), pd.concat(coverage), failed, north[2], south[2])
    assert page.inner_text(".failure") == "west failed. No such store."
    assert len(listed(page)) == 12
    page.click("#events td:text-is('south')")
    page.uncheck("[name=allCables]")
    assert set(listed(page)) == set(south[0]["event_id"])
    assert "/data/south.zarr" in page.inner_text("#about")
    assert "north" not in page.inner_text("#about")
    page.click("#fleet td:has-text('west')")
    assert page.is_hidden("#overview")
    assert "None of this cable was examined" in page.inner_text("#coverage")


def test_names_and_paths_stay_text(show):
    name = "</script><!--<script><i id=injected>\"'&amp; {{ 1 + 1 }} Île"
    events, coverage, cable = make_run(name, count=3)
    cable = dataclasses.replace(
        cable, notes=[name], warnings=[name], facts=[(name, name)], zones=[Zone(name=name, start_m=0, end_m=9)]
    )
    events, cable = with_vessels(events, cable, name)
    page = show(
        events.assign(zone=name), coverage.assign(reason=name), cable, CableReport(name + "2", name, error=name)
    )
    for selector in (
        "#fleet",
        "#events tbody",
        "#coverage tbody",
        "#about",
        "article",
        ".failure",
        ".trust",
        "#crossings",
    ):
        assert name in page.text_content(selector)
    assert page.locator("#injected").count() == 0


def test_a_quiet_run_without_a_route(show):
    page = show(empty_events(), empty_coverage(), CableReport("north", "north.zarr", ScoreMap(START, START, 5, 5)))
    assert page.inner_text("#count") == "No events were found."
    assert page.inner_text("#coverage .remark") == "Nothing was left out."
    assert page.is_visible("#overview")
    assert page.is_hidden("#map") and page.is_hidden("#crossings")


def test_a_month_with_10000_events_is_small_and_keeps_few_rows_in_the_page(show, tmp_path):
    events, coverage, cable = make_run(count=10_000, seconds=30 * 86400, close_ups=8)
    page = show(events, coverage, cable)
    assert (tmp_path / "report.html").stat().st_size < 20e6
    assert page.inner_text("#count") == "1 to 20 of 10,000"
    assert page.locator("*").count() < 1000
    page.fill("[name=search]", "north-09999")
    assert listed(page) == ["north-09999"]


def test_a_storm_is_cut_to_the_strongest_events_and_says_so():
    events, coverage, cable = make_run(count=60_000, close_ups=0)
    events, cable = with_vessels(events, cable)
    events[["range_m", "wave_speed_mps", "ground_speed_mps", "coherence", "vessel_distance_m"]] = 123.456
    events[["vessel_mmsi", "vessel_name"]] = [219000123, "X" * 20]
    noise = np.random.default_rng(0).integers(0, 256, (4096, 1536), np.uint8)  # which does not compress
    pictures = cable.pictures._replace(overview=dataclasses.replace(cable.pictures.overview, pixels=noise))
    page = render_report(events, coverage, [dataclasses.replace(cable, pictures=pictures)])
    assert len(page.encode()) < 20e6
    assert "All 60,000 are in events.csv" in page
    assert events["event_id"][events["score"].idxmax()] in page
    assert events["event_id"][events["score"].idxmin()] not in page
