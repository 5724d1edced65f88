"""Archives on a web server, which is Python's own on loopback: it gives dates, and ignores ranges."""

import http.server
import os
import threading
from dataclasses import dataclass, field
from functools import partial

import numcodecs
import numpy as np
import pytest
import zarr

from cablescale.core.files import storage
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import assert_holds, assert_lost, dataset, holes_on_reading, noise, opened, to_zarr


@dataclass
class Site:
    url: str = ""
    statuses: dict[str, int] = field(default_factory=dict)  # by the end of a path
    unsent: set[str] = field(default_factory=set)  # headers


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "RETRY_WAITS_S", (0,))
    made = Site()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            status = next((status for end, status in made.statuses.items() if self.path.endswith(end)), None)
            return self.send_error(status) if status else super().send_head()

        def send_header(self, name, value):
            if name not in made.unsent:
                super().send_header(name, value)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        made.url = f"http://127.0.0.1:{server.server_port}"
        yield made
        server.shutdown()


def filtered(truth, path):
    """Zarr itself decodes this one."""
    return to_zarr(dataset(truth), path, 2, chunks=(250, 12), filters=[numcodecs.Delta("f4")])


@pytest.mark.parametrize("write", [stores.sharded, stores.netcdf4])
def test_a_server_that_ignores_ranges_gives_the_same_values(write, site, tmp_path):
    truth = noise()
    write(truth, tmp_path / "a")
    assert_holds(opened(f"{site.url}/a"), truth)


@pytest.mark.parametrize(
    ("write", "key", "lost"),
    [
        (stores.xarray_v2, "1.1", np.s_[250:500, 10:20]),
        (filtered, "1.1", np.s_[250:500, 12:]),
        (stores.sharded, "c/1/1", np.s_[512:, 16:]),
    ],
)
def test_only_404_means_not_written(write, key, lost, site, tmp_path):
    truth = noise()
    write(truth, tmp_path / "a")
    (epoch,) = opened(f"{site.url}/a").epochs
    for status in (404, 403, 503):
        site.statuses[f"strain/{key}"] = status
        assert [hole.unreadable for hole in holes_on_reading(epoch)] == [status != 404]
    assert_lost(epoch, truth, lost)


def test_a_version_follows_the_date_and_is_never_reused_without_one(site, tmp_path):
    stores.xarray_v2(noise(), tmp_path / "a")
    (epoch,) = opened(f"{site.url}/a").epochs
    fingerprint = partial(epoch.fingerprint, 0, 250)
    before = fingerprint()
    assert fingerprint() == before
    os.utime(tmp_path / "a/strain/0.0", (2e9, 2e9))
    assert fingerprint() != before
    site.statuses["0.1"] = 503
    assert fingerprint() != fingerprint()
    site.statuses.clear()
    site.unsent.add("Last-Modified")
    assert fingerprint() != fingerprint()


@pytest.mark.parametrize("write", [stores.xarray_v2, stores.xarray_v3])
def test_stale_consolidated_metadata_gives_only_the_names(write, site, tmp_path):
    truth = noise()
    write(truth.part(0, 300), tmp_path / "a")
    zarr.open_array(tmp_path / "a/strain").append(truth.values[300:])
    zarr.open_array(tmp_path / "a/time").append(np.arange(300, 600) * 10)
    assert_holds(opened(f"{site.url}/a"), truth)


@pytest.mark.parametrize(("end", "status", "said"), [("", 503, "503"), ("", 403, "refuses"), ("time/0", 500, "500")])
def test_a_failing_server_is_blamed_and_not_the_store(end, status, said, site, tmp_path):
    stores.xarray_v2(noise(), tmp_path / "a")
    site.statuses[end] = status
    with pytest.raises(CablescaleError, match=said) as error:
        opened(f"{site.url}/a")
    assert not any(wrong in str(error.value) for wrong in ("corrupt", "does not exist", "--rate"))
