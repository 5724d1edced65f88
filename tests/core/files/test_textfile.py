import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cablescale.catalog.stored.loading import read_known, read_run
from cablescale.core.files.textfile import (
    MAX_BYTES,
    MAX_NESTING,
    MAX_ROWS,
    MAX_TOML_BYTES,
    parse_json,
    read_text,
    read_toml,
)
from cablescale.errors import CablescaleError
from cablescale.pipeline.checkpoint.calibration_files import read_calibrations
from cablescale.pipeline.executor.remote import explain
from cablescale.pipeline.pipeline_file import read_pipeline
from cablescale.simulation.scenario import read_scenario

TEXT = 'name = "Baie Émeraude"\nheading = "12°"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_files_give_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "file").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "file") == TEXT


def test_a_code_page_is_guessed_only_on_request(tmp_path):
    (tmp_path / "file").write_bytes(b"# title\n" + TEXT.encode("cp1252"))
    with pytest.raises(CablescaleError, match=r"line 2: byte 0xC9 .* Save it as UTF-8"):
        read_text(tmp_path / "file")
    assert read_text(tmp_path / "file", guess_code_page=True).endswith(TEXT)


def test_a_workbook_and_a_missing_file_are_explained(tmp_path):
    (tmp_path / "route.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x06\x00\x08\x00\xff\xa7" * 20)
    with pytest.raises(CablescaleError, match="save the sheet as CSV"):
        read_text(tmp_path / "route.xlsx", guess_code_page=True)
    with pytest.raises(CablescaleError, match="No such file"):
        read_text(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("read", "limit"), [(read_text, MAX_BYTES), (read_pipeline, MAX_TOML_BYTES), (read_scenario, MAX_TOML_BYTES)]
)
def test_a_file_over_the_size_limit_is_refused(tmp_path, read, limit):
    with open(tmp_path / "file", "wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(CablescaleError, match=f"file is over {limit // 10**6} MB"):
        read(tmp_path / "file")


NESTED_TOML = {
    "arrays": lambda depth: "a = " + "[" * depth + "]" * depth,
    "inline tables": lambda depth: "a = " + "{a = " * depth + "1" + "}" * depth,
    "dotted key": lambda depth: "a." * depth + "a = 1",
    "quoted key": lambda depth: '"#" . ' * depth + "'a' = 1",
    "table header": lambda depth: "[" + ".".join("a" * depth) + "]",
}


@pytest.mark.parametrize("form", NESTED_TOML)
def test_toml_is_read_up_to_the_nesting_limit_and_refused_beyond(tmp_path, form):
    path = tmp_path / "file.toml"
    path.write_text(NESTED_TOML[form](MAX_NESTING - 1))  # the file itself is the first level
    assert read_toml(path) == tomllib.loads(path.read_text())
    for depth in (MAX_NESTING, 50_000):
        path.write_text(NESTED_TOML[form](depth))
        for read in (read_pipeline, read_scenario):
            with pytest.raises(CablescaleError, match=r"file\.toml is nested over 64 levels"):
                read(path)


@pytest.mark.parametrize("line", ["# {}", 'a = "\\"{}"', "a = '{}'", 'a = """\n"\n{}"""', "a = '''\n'\n{}'''"])
def test_toml_strings_and_comments_are_not_nesting(tmp_path, line):
    text = line.format("a." * 100 + "[" * 100)
    (tmp_path / "file").write_text(text)
    assert read_toml(tmp_path / "file") == tomllib.loads(text)


@given(st.lists(st.text('[]{}"\\é', max_size=5), min_size=MAX_NESTING, max_size=MAX_NESTING))
def test_json_nesting_is_counted_exactly_whatever_its_strings_hold(strings):
    document = None
    for text in strings:
        document = [text, document] if len(text) % 2 else {text: document}
    assert parse_json(json.dumps(document).encode()) == document
    with pytest.raises(CablescaleError, match="nested over 64 levels"):
        parse_json(json.dumps([document]))


def test_json_that_would_exhaust_the_parser_is_refused():
    for text, message in [
        ("[" * 100_000, "nested over"),
        ("[" + "[]," * MAX_ROWS + "1]", "over 1,000,000 lists"),
        ("9" * 5000, "thousands of digits"),
    ]:
        with pytest.raises(CablescaleError, match=message):
            parse_json(text)


def test_deep_json_that_a_library_parsed_is_explained_and_other_recursion_is_still_a_bug():
    def endless():
        endless()

    for fail, message in [(lambda: json.loads("[" * 100_000), "nested too deeply"), (endless, "report this as a bug")]:
        with pytest.raises(RecursionError) as caught:
            fail()
        assert message in explain(caught.value)


def test_what_a_run_stored_and_known_events_have_the_same_limits(tmp_path):
    (tmp_path / "run.json").write_text("[" * 100_000)
    with pytest.raises(CablescaleError, match=r"run\.json is damaged .*nested over"):
        read_run(str(tmp_path / "run.json"))
    np.savez(tmp_path / "deep.npz", header=np.frombuffer(b"[" * 100_000, np.uint8))
    with pytest.raises(CablescaleError, match="not a cablescale calibration"):
        read_calibrations(str(tmp_path / "deep.npz"))
    with open(tmp_path / "known.csv", "wb") as file:
        file.truncate(MAX_BYTES + 1000)
    with pytest.raises(CablescaleError, match="is over 128 MB"):
        read_known(tmp_path / "known.csv")
