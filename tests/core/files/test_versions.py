"""The versions of many files, against those that each file gives when it is asked by itself."""

# ruff: noqa: F811
import hashlib
import os
import pickle

import pytest

from cablescale.core.files import listing, storage
from cablescale.core.files.storage import Location
from cablescale.core.files.versions import FileVersions
from tests.s3 import s3, s3_server  # noqa: F401

NAMES = [f"c/{row}/{column}" for row in range(22) for column in range(2)]  # a bucket lists 1, 10, 11 and only then 2
ABSENT = ["c/0/0", "c/12/1", "c/9/1"]  # the first of the listing, one within it, and the last


def one_by_one(folder, names):
    return hashlib.sha256("".join(f"{(folder / name).version()}\n" for name in names).encode()).digest()


def test_on_disk_a_file_that_is_altered_in_place_removed_or_added_shows(tmp_path):
    folder = Location.of(tmp_path)
    for name in NAMES:
        (folder / name).write(b"old")
        os.utime(tmp_path / name, (0, 0))
    versions = FileVersions(folder)
    seen = set()
    for change in (lambda: None, lambda: (tmp_path / "c/7/1").write_bytes(b"new"), (tmp_path / "c/3/0").unlink):
        change()
        assert versions.digest(NAMES) == one_by_one(folder, NAMES)
        seen.add(versions.digest(NAMES))
    (folder / "c/3/0").write(b"old")
    assert len(seen | {versions.digest(NAMES)}) == 4


@pytest.mark.slow
def test_on_s3_pages_of_the_listing_stand_for_the_files(s3, s3_server, monkeypatch):
    s3.files.pipe({f"{s3.url}/cable/{name}": name.encode() for name in NAMES if name not in ABSENT})
    s3.files.pipe(f"{s3.url}/cable-2/c/0/0", b"another array")
    folder = Location.of(f"{s3.url}/cable")
    expected = one_by_one(folder, NAMES)
    monkeypatch.setattr(listing, "_FEWEST_KEYS", 10)
    s3_server.requests.clear()
    versions = FileVersions(folder)
    assert versions.digest(NAMES) == expected
    assert all("list-type=2" in path for _, path in s3_server.requests)
    assert 5 <= len(s3_server.requests) <= 7  # for 41 files
    assert len(pickle.dumps(versions)) == len(pickle.dumps(FileVersions(folder)))

    monkeypatch.setattr(listing, "_MOST_PAGES", 2)
    assert FileVersions(folder).digest(NAMES) == expected
    s3.files.pipe(f"{s3.url}/cable/c/21/0", b"c/21/1")  # of the same size
    assert FileVersions(folder).digest(NAMES) != expected


@pytest.mark.slow
def test_a_bucket_that_refuses_a_listing_is_asked_for_each_file(s3, monkeypatch):
    monkeypatch.setattr(storage, "RETRY_WAITS_S", ())
    names = ["c/0/0", "c/0/1"]
    s3.files.pipe({f"{s3.url}/cable/{name}": name.encode() for name in names})
    folder = Location.of(f"{s3.url}/cable")
    refusals = ["403 Forbidden"] * 9
    s3.faults[s3.url.removeprefix("s3://")] = refusals
    assert FileVersions(folder).digest(names) == one_by_one(folder, names)
    assert len(refusals) == 8
