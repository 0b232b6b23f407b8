"""`--scheduler`, and the checks of a cluster's workers."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter

import dask
import pytest
from distributed import Client, Security

import vbwmm_dask as vb
from tests.cluster.support import assert_same_map, compute_on, loopback_cluster, started, wait_until
from tests.kernels.harness import recipe_of
from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.resources import active_client
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.engine.workers import check_workers
from vbwmm_dask.io.attributes import layout_of

WORKER = """
import asyncio, sys
from distributed import Worker
{}
async def work():
    async with Worker(sys.argv[1], host="127.0.0.1", dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()
asyncio.run(work())
"""


def connect(cluster):
    with (
        pytest.warns(UserWarning, match="no workers yet"),
        compute_on(scheduler=cluster.scheduler_address),
    ):
        pass


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        yield


def test_an_unreachable_scheduler_is_named(impatient):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        message = f"Cannot reach a Dask scheduler at tcp://{address}"
        with pytest.raises(vb.ResourceError, match=message), compute_on(scheduler=address):
            pass


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ("sys.modules['vbwmm_dask'] = None", "lacks the package"),
        ("import vbwmm_dask; vbwmm_dask.__version__ = '0.0.1'", r"has vbwmm-dask 0\.0\.1"),
    ],
    ids=["missing", "other release"],
)
def test_a_late_worker_with_the_wrong_installation_is_named(setup, message):
    with ThreadPoolExecutor(1) as background, loopback_cluster(n_workers=0) as cluster:
        connecting = background.submit(connect, cluster)
        wait_until(lambda: cluster.scheduler.tasks)
        with started([sys.executable, "-c", WORKER.format(setup), cluster.scheduler_address]):
            (worker,) = wait_until(lambda: list(cluster.scheduler.workers))
            with pytest.raises(vb.ResourceError, match=f"worker at {worker} {message}.*Install"):
                connecting.result(120)


def test_a_worker_that_joins_a_fit_is_checked_too(client, scene):
    script = WORKER.format("import vbwmm_dask; vbwmm_dask.__version__ = '0.0.1'")
    pixels = Scene.of(scene.data, layout_of(scene))
    with feature_blocks(pixels, recipe_of(pixels.layout)) as blocks:
        assert blocks.reduce(attrgetter("n_valid")) == 250 * 280
        with started([sys.executable, "-c", script, client.scheduler.address]):
            client.wait_for_workers(3, timeout=120)
            with pytest.raises(vb.ResourceError, match=r"worker at .* has vbwmm-dask 0\.0\.1"):
                blocks.reduce(attrgetter("n_valid"))
    wait_until(lambda: len(client.nthreads()) == 2)


def test_a_task_of_another_release_refuses_to_run(scene, monkeypatch):
    monkeypatch.setattr("vbwmm_dask.engine.blocks.__version__", "9.9")
    pixels = Scene.of(scene.data, layout_of(scene))
    with (
        feature_blocks(pixels, recipe_of(pixels.layout)) as blocks,
        pytest.raises(vb.ResourceError, match=r"Install vbwmm-dask 9\.9"),
    ):
        blocks.reduce(attrgetter("n_valid"))


def test_workers_that_cannot_see_the_file_say_so(client, scene, on_threads, tmp_path):
    vb.write_scene(scene, tmp_path / "C3")
    own = vb.open_scene(tmp_path / "C3")
    check_workers([Scene.of(own.data, layout_of(own))])
    (tmp_path / "C3").rename(tmp_path / "elsewhere")
    message = "worker on .* cannot see .*C3"
    with pytest.raises(vb.ResourceError, match=message):
        check_workers([Scene.of(own.data, layout_of(own))])
    with pytest.raises(vb.VBWMMError, match=message):
        vb.VBWMM().fit(own)
    with pytest.raises(vb.VBWMMError, match=message):
        vb.write_map(on_threads()[0].predict(own), tmp_path / "map.tif")


def test_a_cluster_without_workers_is_waited_for(scene, on_threads):
    with loopback_cluster(n_workers=0, processes=False, protocol="tcp") as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        with (
            pytest.warns(UserWarning, match="no workers yet"),
            compute_on(scheduler=cluster.scheduler_address),
        ):
            labels = vb.VBWMM(random_state=0).fit_predict(scene).values
    assert_same_map(labels, on_threads()[1])


def test_a_lost_scheduler_is_explained(impatient):
    with ThreadPoolExecutor(1) as background, loopback_cluster(n_workers=0) as cluster:
        connecting = background.submit(connect, cluster)
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.sync(cluster.scheduler.close)
        with pytest.raises(vb.ResourceError, match=r"connection to .* was lost"):
            connecting.result(120)


def tls_files(security, folder):
    folder.mkdir()
    texts = (security.tls_ca_file, security.tls_client_cert, security.tls_client_key)
    files = {name: folder / name for name in ("tls_ca", "tls_cert", "tls_key")}
    for path, text in zip(files.values(), texts, strict=True):
        path.write_text(text)
    return files


@pytest.fixture(scope="module")
def encrypted():
    with loopback_cluster(n_workers=1, security=Security.temporary(), processes=False) as cluster:
        yield cluster


def test_a_fit_over_tls(encrypted, scene, on_threads, tmp_path):
    files = tls_files(encrypted.security, tmp_path / "own")
    assert encrypted.scheduler_address.startswith("tls://")
    with compute_on(scheduler=encrypted.scheduler_address, **files):
        labels = vb.VBWMM(random_state=0).fit_predict(scene).values
    assert encrypted.scheduler.n_tasks > 9
    assert_same_map(labels, on_threads()[1])


def test_mistakes_with_tls_are_explained(encrypted, impatient, tmp_path):
    own = tls_files(encrypted.security, tmp_path / "own")
    other = tls_files(Security.temporary(), tmp_path / "other")
    address = encrypted.scheduler_address
    plain = address.replace("tls:", "tcp:")
    for scheduler, files, message in [
        (address, {}, "needs --tls-ca"),
        (address, other, "trusts these certificates"),
        (address, other | {"tls_ca": own["tls_ca"]}, "trusts these certificates"),
        (address, own | {"tls_key": other["tls_key"]}, "key must be that of the certificate"),
        (address, own | {"tls_ca": tmp_path / "absent"}, "--tls-ca .*absent is not a readable"),
        (address, {"tls_ca": own["tls_ca"]}, "also needs --tls-cert"),
        (plain, own, "not encrypted"),
        (plain, {}, "without TLS"),
    ]:
        with (
            pytest.raises(vb.VBWMMError, match=message),
            compute_on(None, None, scheduler, **files),
        ):
            pass


def test_leaving_spares_the_users_cluster(cluster):
    with compute_on(scheduler=cluster.scheduler_address):
        assert active_client().scheduler.address == cluster.scheduler_address
    assert active_client() is None
    with Client(cluster) as client:
        assert client.submit(sum, [1, 2]).result() == 3
