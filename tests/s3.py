"""An S3 server on loopback. Use it with `from tests.s3 import s3, s3_server`."""

import logging
import threading
import uuid
from dataclasses import dataclass, field

import pytest

KEY = "AKIADUMMYKEYFORTESTS"
SECRET = "dummy/secret/for/tests/0123456789"


@dataclass
class Server:
    endpoint: str = ""
    faults: dict[str, list[str]] = field(default_factory=dict)  # end of a path -> statuses of its next requests
    requests: list[tuple[str, str]] = field(default_factory=list)  # the method, and the path with its query

    def application(self, moto):
        def answer(environ, start_response):
            self.requests.append((environ["REQUEST_METHOD"], f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}"))
            for ending, statuses in self.faults.items():
                if statuses and environ["PATH_INFO"].endswith(ending) and environ["REQUEST_METHOD"] == "GET":
                    start_response(statuses.pop(), [("Content-Length", "0")])
                    return [b""]
            return moto(environ, start_response)

        return answer


@dataclass
class Bucket:
    url: str
    files: object  # an fsspec file system
    faults: dict[str, list[str]]

    def upload(self, path, name):
        self.files.put(str(path), f"{self.url}/{name}", recursive=True)
        return f"{self.url}/{name}"


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    http = make_server("127.0.0.1", 0, server.application(create_backend_app("s3")), threaded=True)
    server.endpoint = f"http://127.0.0.1:{http.server_port}"
    threading.Thread(target=http.serve_forever, daemon=True).start()
    yield server
    http.shutdown()


@pytest.fixture
def s3(s3_server, monkeypatch, tmp_path):
    """A fresh bucket. The environment points this process, and any that it starts, at the server."""
    import s3fs

    for name, value in {
        "AWS_ENDPOINT_URL": s3_server.endpoint,
        "AWS_ENDPOINT_URL_S3": s3_server.endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "no-aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "no-aws-credentials"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    s3fs.S3FileSystem.clear_instance_cache()
    files = s3fs.S3FileSystem(endpoint_url=s3_server.endpoint, use_listings_cache=False)
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    files.mkdir(name)
    s3_server.faults.clear()
    yield Bucket(f"s3://{name}", files, s3_server.faults)
    s3fs.S3FileSystem.clear_instance_cache()
