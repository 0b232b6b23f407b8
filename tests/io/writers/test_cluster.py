import os
import socket
import time
import uuid

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from tests.io.writers.samples import SUFFIXES, assert_written, contents, make_result
from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.engine import streaming
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.writers import check_output, write_map
from vbwmm_dask.io.writers.formats import staging


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        yield cluster


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_idle(client):
    on_workers = client.run(lambda dask_worker: len(dask_worker.state.tasks))
    return not client.cluster.scheduler.tasks and not any(on_workers.values())


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client
        wait_until(lambda: is_idle(client))


def recorder(folder):
    folder.mkdir()

    def record(block_id):
        from distributed import get_worker

        (folder / f"{block_id} on {get_worker().name} {uuid.uuid4()}").touch()

    return record


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_workers_compute_each_block_once(client, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(streaming, "WAITING_BYTES", 0)
    write_map(make_result(hook=recorder(tmp_path / "log")), tmp_path / f"map{suffix}")
    assert len(contents(tmp_path / "log")) == 9
    assert_written(tmp_path / f"map{suffix}", make_result())


def test_workers_do_not_run_far_ahead_of_the_driver(client, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "WAITING_BYTES", 0)
    ahead = []

    def progress(done, total):
        if done == 1:
            wait_until(lambda: not any(client.processing().values()))
        ahead.append(len(contents(tmp_path / "log")) - done)

    result = make_result((10, 18), hook=recorder(tmp_path / "log"))
    write_map(result.labels, tmp_path / "map.nc", progress=progress)
    assert 3 <= max(ahead) <= 8


def test_a_persisted_result_is_written_and_kept(client, tmp_path):
    result = make_result().persist()
    write_map(result, tmp_path / "map.tif")
    assert_written(tmp_path / "map.tif", make_result())
    np.testing.assert_array_equal(result.labels, make_result().labels)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_task_leaves_nothing(client, tmp_path, suffix):
    result = make_result(hook=lambda block_id: 1 / (block_id != (1, 1)))
    with pytest.raises(ZeroDivisionError):
        write_map(result, tmp_path / f"map{suffix}")
    wait_until(lambda: is_idle(client))
    assert not contents(tmp_path)


def test_workers_that_cannot_see_the_store_say_so(client, tmp_path):
    def another_disk(block_id):
        # To the task, the driver's scratch folder does not exist.
        for folder in tmp_path.glob(".vbwmm-*"):
            folder.rename(tmp_path / "elsewhere")

    with pytest.raises(ResourceError, match=r"worker on .* cannot see .*map\.zarr"):
        write_map(make_result((70, 90), hook=another_disk), tmp_path / "map.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["elsewhere"]


def test_a_task_that_outlives_the_write_clears_up(tmp_path):
    scratch = staging.ScratchStore(File(str(tmp_path / "scratch" / "new")), "map.zarr")

    def write_late():
        with scratch.writing():
            scratch.remove()
            scratch.put("labels/0.0", b"late")

    scratch.open()
    with pytest.raises(ResourceError, match="was removed"):
        write_late()
    assert not contents(tmp_path)


@pytest.fixture(scope="module")
def s3():
    """A file system on a loopback S3 server with the bucket `maps`, and its options."""
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = moto.ThreadedMotoServer("127.0.0.1", port, verbose=False)
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://127.0.0.1:{port}"}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server.start()
        try:
            filesystem = s3fs.S3FileSystem(**options, use_listings_cache=False)
            filesystem.mkdir("maps")
            yield filesystem, options
        finally:
            server.stop()


def test_workers_write_to_object_storage(client, s3):
    filesystem, options = s3
    client.run(lambda: os.environ.update(AWS_EC2_METADATA_DISABLED="true"))
    labels = make_result((40, 90)).labels
    write_map(labels, "s3://maps/first/map.zarr", storage_options=options)
    saved = xr.open_zarr("s3://maps/first/map.zarr", storage_options=options, chunks=None)
    np.testing.assert_array_equal(saved.labels, labels)
    assert filesystem.ls("maps/first") == ["maps/first/map.zarr"]
    with pytest.raises(InputError, match="--overwrite"):
        check_output("s3://maps/first/map.zarr", storage_options=options)
    with pytest.raises(ResourceError, match="bucket"):
        check_output("s3://absent/map.zarr", storage_options=options)
