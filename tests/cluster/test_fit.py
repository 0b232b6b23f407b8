"""Fits on two worker processes, against the same fits on threads."""

import os
import warnings

import numpy as np
import psutil
import pytest
from distributed import Client

import vbwmm_dask as vb
from tests.cluster.support import assert_same_map, holds_nothing, loopback_cluster, wait_until
from tests.expected import no_convergence
from tests.io.writers.samples import SUFFIXES, contents, reopen
from tests.kernels.harness import recipe_of
from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.counter import Counter
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.attributes import layout_of

# With no tolerance, a fit takes exactly this many iterations.
LONG = {"tol": 0, "max_iter": 6}


def after_iterations(actions):
    """A progress callback that takes each action out of the dict as it runs it."""
    return lambda step: step.stage == "fit" and actions.pop(step.iteration, lambda: None)()


def assert_same_fit(model, scene, expected):
    assert_same_map(model.predict(scene), expected[1])
    np.testing.assert_allclose(model.lower_bounds_, expected[0].lower_bounds_, atol=1e-5)
    np.testing.assert_allclose(model.looks_, expected[0].looks_, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"texture": True}, {"spatial": False}], ids=str)
def test_workers_give_what_threads_give(client, scene, on_threads, options):
    scheduler = client.cluster.scheduler
    before = scheduler.n_tasks
    model = vb.VBWMM(random_state=0, **options).fit(scene)
    assert scheduler.n_tasks - before >= 9 * model.n_iter_
    wait_until(lambda: holds_nothing(client))
    assert_same_fit(model, scene, on_threads(**options))


def test_workers_exchange_halos_of_an_array_that_is_not_a_file(client, scene, on_threads):
    derived = scene.copy(data=scene.data.map_blocks(np.copy))
    assert_same_fit(vb.VBWMM(random_state=0).fit(derived), derived, on_threads())


def test_the_blocks_that_workers_finish_are_counted(client):
    counter = Counter(10)
    client.gather(client.map(lambda n: list(counter.each(n, range(n))), [3, 4]))
    assert client.submit(counter.one, 0, "result").result() == "result"
    wait_until(lambda: counter.done == 8)


def test_a_killed_worker_changes_nothing(client, scene, on_threads):
    def kill_the_fullest():
        held = client.has_what()
        address = max(held, key=lambda worker: len(held[worker]))
        assert held[address]
        psutil.Process(client.run(lambda: psutil.Process().pid)[address]).kill()

    actions = {3: kill_the_fullest}
    with no_convergence():
        model = vb.VBWMM(random_state=0, **LONG).fit(scene, progress=after_iterations(actions))
    assert not actions
    assert_same_fit(model, scene, on_threads(**LONG))


@pytest.fixture
def resized():
    """A cluster of its own: a resizing that is still under way would disturb the next test."""
    with loopback_cluster(n_workers=1) as cluster, Client(cluster) as client:
        yield client


def test_workers_may_join_and_retire(resized, scene, on_threads):
    client = resized
    cluster, first = client.cluster, list(client.cluster.workers)

    def add():
        cluster.scale(2)
        client.wait_for_workers(2, timeout=120)

    def retire():
        cluster.sync(cluster.scale_down, first[:1])
        wait_until(lambda: len(client.nthreads()) == 1)

    actions = {1: add, 3: retire}
    with no_convergence():
        model = vb.VBWMM(random_state=0, **LONG).fit(scene, progress=after_iterations(actions))
    assert not actions
    assert_same_fit(model, scene, on_threads(**LONG))


def test_workers_that_join_get_their_part_of_the_blocks(resized, scene):
    client = resized
    pixels = Scene.of(scene.data, layout_of(scene))
    with feature_blocks(pixels, recipe_of(pixels.layout)) as blocks:
        alone = blocks.reduce(lambda _: [os.getpid()])
        client.cluster.scale(2)
        client.wait_for_workers(2, timeout=120)
        together = blocks.reduce(lambda _: [os.getpid()])
    assert (len(set(alone)), len(set(together)), len(together)) == (1, 2, 9)


def test_the_scheduler_holds_only_kept_features_between_iterations(client, scene):
    scheduler, run_so_far = client.cluster.scheduler, []

    def count():
        wait_until(lambda: len(scheduler.tasks) == 9)
        run_so_far.append(scheduler.n_tasks)

    actions = dict.fromkeys(range(1, 7), count)
    with no_convergence():
        vb.VBWMM(random_state=0, **LONG).fit(scene, progress=after_iterations(actions))
    assert len(run_so_far) == 6
    assert len(set(np.diff(run_so_far))) == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failed_fit_leaves_the_users_data_and_nothing_else(client, scene, error):
    def fail():
        raise error

    own = client.submit(sum, [1, 2])
    # The traceback, which a notebook keeps, refers to the fit's blocks.
    with pytest.raises(error) as kept:
        vb.VBWMM(**LONG).fit(scene, progress=after_iterations({3: fail}))
    wait_until(lambda: list(client.cluster.scheduler.tasks) == [own.key])
    assert own.result() == 3
    assert kept.traceback
    own.release()


def test_a_task_that_fails_in_an_iteration_leaves_nothing(client, scene, tmp_path):
    vb.write_scene(scene, tmp_path / "C3")

    def lose_the_file_and_the_features():
        (tmp_path / "C3").rename(tmp_path / "moved")
        client.restart_workers(list(client.nthreads()))

    progress = after_iterations({1: lose_the_file_and_the_features})
    with pytest.raises(vb.VBWMMError, match="cannot see") as kept:
        vb.VBWMM(**LONG).fit(tmp_path / "C3", progress=progress)
    wait_until(lambda: holds_nothing(client), 20)
    assert kept.traceback


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_predictions_stream_to_every_format(client, scene, on_threads, tmp_path, suffix):
    model, path = on_threads()[0], tmp_path / f"map{suffix}"
    result = model.predict_dataset(scene, confidence=True, probability=True)
    vb.write_map(result, path)
    for name, expected in result.compute(scheduler="sync").items():
        with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
            found = reopen(path, name)
        np.testing.assert_array_equal(found.values, expected.values, strict=True)
        assert found.rio.crs == scene.rio.crs


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_interrupted_prediction_leaves_no_file(client, scene, on_threads, tmp_path, suffix):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vb.write_map(on_threads()[0].predict(scene), tmp_path / f"map{suffix}", progress=interrupt)
    wait_until(lambda: holds_nothing(client))
    assert not contents(tmp_path)
