"""An S3 service on loopback, which tests can make fail."""

import logging
import os
import threading

import pytest
import s3fs
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response
from zarr.core.sync import sync

KEY, SECRET = "AKIAEXAMPLEKEYFORTESTS", "a-secret-that-must-not-leak"


class Service:
    """moto, behind `fault`: a function of the request that gives a response to send instead, or nothing."""

    def __init__(self):
        self.moto = create_backend_app("s3")
        self.fault = None

    def __call__(self, environ, start):
        request = Request(environ, populate_request=False)
        if response := self.fault and self.fault(request):
            request.get_data()
        return (response or self.moto)(environ, start)

    def serve_unheard(self, request):
        Response.from_app(self.moto, request.environ, buffered=True)
        request.environ["CONTENT_LENGTH"] = "0"

    @staticmethod
    def error(status=500, code="InternalError"):
        return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


def forget_connections():
    """They are cached with the endpoint of their first use. Zarr's are asynchronous, and nothing else closes them."""
    for cached in s3fs.S3FileSystem._cache.values():
        if cached.asynchronous and cached._s3 is not None:
            sync(cached._s3creator.__aexit__(None, None, None))
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def files():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, Service(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(name, value)
        forget_connections()
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.makedirs("capital", exist_ok=True)
        files.service = server.app
        yield files
        files.rm("capital", recursive=True)
    forget_connections()
    server.shutdown()


@pytest.fixture
def service(files):
    yield files.service
    files.service.fault = None
