import dask
import pytest

from tests.faulty_server import FaultyServer


@pytest.fixture(scope="package")
def _running(tmp_path_factory):
    with FaultyServer(tmp_path_factory.mktemp("served")) as server:
        (server.root / "bucket").mkdir()
        yield server


@pytest.fixture
def server(_running, monkeypatch):
    """A healthy server with a bucket. All tests share it, since an S3 client is slow to make."""
    _running.fault, _running.lists, _running.failure_rate = lambda request: None, False, 0
    _running.requests.clear()
    for name, value in _running.environment.items():
        monkeypatch.setenv(name, value)
    with dask.config.set({"vbwmm.storage": {"first-wait": 0.001, "attempts": 3}}):
        yield _running
