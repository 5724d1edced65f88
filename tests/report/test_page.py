"""The report in a real browser."""

import dataclasses
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from cablescale.catalog.display import KIND_COLOURS
from cablescale.catalog.table import COVERAGE_COLUMNS, conform, empty_coverage, empty_events
from cablescale.catalog.zones import Zone
from cablescale.report.data import CableReport, ScoreMap
from cablescale.report.page import render_report
from tests.report.runs import SECOND, START, make_run

PIXEL = """([selector, x, y]) => "#" + [...find(selector).getContext("2d").getImageData(x, y, 1, 1).data]
    .slice(0, 3).map((value) => value.toString(16).padStart(2, "0")).join("")"""


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])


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
    assert page.locator("article canvas").count() == 9
    assert "12.3\t1.56\u201350" in page.inner_text("#events tbody tr")
    page.click("#events tbody a")
    assert events["event_id"][events["score"].idxmax()] in page.inner_text("article:first-of-type:target")
    assert page.locator("#health canvas").count() == 6
    assert page.inner_text("#health .notes") == "0.000 to 10.000 km: the wave model explains nothing here"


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
    page = show(
        events.assign(zone=name), coverage.assign(reason=name), cable, CableReport(name + "2", name, error=name)
    )
    for selector in ("#fleet", "#events tbody", "#coverage tbody", "#about", "article", ".failure", ".trust"):
        assert name in page.text_content(selector)
    assert page.locator("#injected").count() == 0


def test_a_quiet_run_without_a_route(show):
    page = show(empty_events(), empty_coverage(), CableReport("north", "north.zarr", ScoreMap(START, START, 5, 5)))
    assert page.inner_text("#count") == "No events were found."
    assert page.inner_text("#coverage .remark") == "Nothing was left out."
    assert page.is_visible("#overview")
    assert page.is_hidden("#map")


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
    page = render_report(events, coverage, [cable])
    assert len(page.encode()) < 20e6
    assert "All 60,000 are in events.csv" in page
    assert events["event_id"][events["score"].idxmax()] in page
    assert events["event_id"][events["score"].idxmin()] not in page
