from functools import cache

import dask
import pytest
from distributed import Client

import vbwmm_dask as vb
from tests.cluster.support import CHUNKS, holds_nothing, loopback_cluster, wait_until
from tests.expected import no_convergence


@pytest.fixture(scope="session")
def scene_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("scene") / "C3"
    scene, _ = vb.simulate((250, 280), looks=[4, 6, 9, 5], texture=[50, 3, 50, 8], random_state=3)
    vb.write_scene(scene, path)
    return path


@pytest.fixture(scope="session")
def scene(scene_path):
    return vb.open_scene(scene_path, chunks=CHUNKS)


@pytest.fixture(scope="session")
def on_threads(scene):
    """Gives the model and the labels of an undisturbed run with some options."""

    @cache
    def run(**options):
        with dask.config.set(scheduler="threads"), no_convergence(when=options.get("tol") == 0):
            model = vb.VBWMM(random_state=0, **options).fit(scene)
            return model, model.predict(scene).values

    return run


@pytest.fixture(scope="session")
def cluster():
    # By default, a worker that is restarting 15 s after an earlier death is closed for good.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, loopback_cluster(n_workers=2) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield client
        wait_until(lambda: holds_nothing(client))
