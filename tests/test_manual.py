"""What a newcomer is shown must be true: the commands run, the links lead somewhere, and the tables fit the code."""

import json
import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cablescale
from cablescale.association.kinds import DEFAULT_KIND, KINDS
from cablescale.association.rules.order import PAPER_RULES, RULES
from cablescale.association.vetoes import REASONS
from cablescale.catalog.table import COLUMNS, PART_COLUMNS
from cablescale.cli import main
from cablescale.detection.significance import score_threshold

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cablescale"
PAGES = [
    ROOT / "README.md",
    *sorted(page for folder in ("docs", "tests", "benchmarks") for page in (ROOT / folder).rglob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_commands(page):
    commands = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    ours = [command[1:] for command in commands if command[0] == "cablescale"]
    assert len(ours) >= 4
    for arguments in ours:
        assert main(arguments) == 0, arguments


@pytest.mark.slow
def test_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("README.md")
    found = cablescale.open_catalog("found")
    assert len(found) == 4 and Path("events.xml").stat().st_size
    assert len(found.select(kind="moving", min_score=score_threshold(0.1))) == 1

    # The Python scans the cable once more, for which a short one will do.
    Path("short.toml").write_text(
        "length_m = 1000\nrate_hz = 50\nevent = [\n"
        "{ kind = 'vibration', start_s = 30, duration_s = 5, position_m = 800, amplitude = 6 },\n"
        "{ kind = 'moving', start_s = 60, duration_s = 30, position_m = 200, speed_mps = 12, amplitude = 6 }]"
    )
    assert main(["simulate", "short.toml", "--out", "cable.zarr"]) == 0
    capsys.readouterr()
    (code,) = blocks("README.md", "python")
    exec(code, {})
    assert len(capsys.readouterr().out.splitlines()) == 2  # a header and the one moving source


@pytest.mark.slow
def test_the_walkthrough(tmp_path, monkeypatch):
    import dascore  # takes a second, which the other tests here need not wait

    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).standard_normal((9000, 100), np.float32)
    values[5000:5400, 60:65] *= 5
    values[7000:7400, 5:10] *= 5  # on the beach
    time = np.datetime64("2025-05-01", "ns") + np.arange(9000) * np.timedelta64(10, "ms")
    Path("raw").mkdir()
    for first in range(0, 9000, 3000):
        part, attrs = slice(first, first + 3000), {"data_type": "strain_rate", "gauge_length": 10.0}
        coords = {"time": time[part], "distance": np.arange(100) * 10.0}
        patch = dascore.Patch(data=values[part], coords=coords, dims=("time", "distance"), attrs=attrs)
        patch.io.write(f"raw/{first}.h5", "dasdae")
    Path("route.csv").write_text("distance_m,latitude,longitude\n0,54,8\n1000,54.009,8\n")
    run_commands("docs/walkthrough.md")
    (feature,) = json.loads(Path("north.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"][:2] == pytest.approx([8, 54 + 0.009 * 0.62], abs=2e-4)
    assert pd.read_csv("north/coverage.csv")["reason"].str.contains("beach").any()


def prose(page):
    """Without its fenced code, in which a comment looks like a heading and an index like a link."""
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As git hosts make them: a heading that occurs again gets -1, then -2."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings)
    return {*counts, *(f"{name}-{repeat}" for name, count in counts.items() for repeat in range(1, count))}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)):
        target, _, anchor = link.partition("#")
        path = page.parent / target if target else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            broken.append(link)
    return broken


def is_in_the_tree(name):
    """A path from the root or the package, a module or `module.function` there, or the bare name of a source file."""
    if "/" not in name:
        return any(PACKAGE.rglob(name))
    module, _, function = name.partition(".")
    for folder in (ROOT, PACKAGE):
        source = folder / f"{module}.py"
        if (folder / name).exists():
            return True
        if source.exists():
            return not function or f"def {function}(" in source.read_text(encoding="utf-8")
    return False


def absent_sources(page):
    """The files, folders and modules that it names, and that are not there."""
    text = re.sub(r"\[[^\]]*\]\([^)]*\)", "", page.read_text(encoding="utf-8"))  # links are checked where they lead
    packages = [path.name for path in PACKAGE.iterdir() if path.is_dir()]
    tops = "|".join(["cablescale", "tests", "benchmarks", "examples", "pipelines", "docs", *packages])
    paths = re.findall(rf"(?<![\w./-])(?:(?:{tops})/[\w./-]*|[\w/]+\.py\b)", text)
    modules = re.findall(r"(?:from|import|-m) ((?:cablescale|benchmarks)(?:\.\w+)+)", text)
    names = [path.rstrip(".") for path in paths] + [module.replace(".", "/") for module in modules]
    return [name for name in names if not is_in_the_tree(name)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_paths_lead_somewhere(page):
    assert broken_links(page) == []
    assert absent_sources(page) == []


def test_a_broken_link_or_path_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `page`\n```sh\n# comment\npython -m benchmarks.gone; python -m benchmarks.scorecard\n```\n"
        "[a](#a-page) [b](page.md#comment) [c](gone.md) [d](https://example.org)\n"
        "`core/tuning.py`, `core/gone.py`, `tuning.py`, `gone.py`, `pipeline/gone/` and tests/test_manual.py.\n"
        "`core/robust.nanmedian`, `core/robust.gone`"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md"]
    assert absent_sources(page) == ["core/gone.py", "gone.py", "pipeline/gone/", "core/robust.gone", "benchmarks/gone"]


def test_a_link_leads_to_every_page():
    linked = {name for page in PAGES for name in re.findall(r"([\w-]+\.md)[#)]", prose(page))}
    assert [page.name for page in (ROOT / "docs").glob("*.md") if page.name not in linked] == []


def listed(page, heading):
    """The names in the first column of the first table under a heading."""
    section = prose(ROOT / "docs" / page).split(f"# {heading}\n")[1]
    rows = re.search(r"^\|---.*\n((?:\|.*\n)+)", section, re.MULTILINE)[1].splitlines()
    return [name for row in rows for name in re.findall(r"`([^`]+)`", row.split("|")[1])]


def test_the_method_lists_the_rules_and_vetoes_in_the_order_of_the_code():
    assert listed("method.md", "Rules") == list(RULES)
    assert listed("method.md", "The paper's test") == list(PAPER_RULES)
    assert listed("method.md", "Vetoes") == list(REASONS)


def test_the_method_lists_the_kinds_in_their_order_of_precedence():
    by_rule = [kind.name for kind in KINDS if kind.rule is not None]
    assert listed("method.md", "Kinds") == [*reversed(by_rule), DEFAULT_KIND]  # in the code, the last that fits counts


def test_the_manual_lists_the_columns():
    assert listed("catalog.md", "Columns") == list(COLUMNS)
    assert listed("catalog.md", "Parts") == list(PART_COLUMNS)


def test_the_architecture_shows_the_layers_that_the_linter_holds():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    held = [contract["layers"] for contract in contracts if contract["type"] == "layers"]
    assert [block.splitlines() for block in blocks("docs/architecture.md", "text")] == held
