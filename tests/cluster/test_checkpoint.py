import re
import signal
import subprocess
import sys

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.cluster.support import CHUNKS, read_labels
from tests.expected import no_convergence
from vbwmm_dask.cli.main import run

# The real command, killed outright as it is about to save its third iteration.
DOOMED = """
import os, signal
from vbwmm_dask.cli.main import main
from vbwmm_dask.classifiers.saved.checkpoint import Checkpoint

def save(self, state, save=Checkpoint.save):
    if len(state["bounds"]) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    save(self, state)

Checkpoint.save = save
main()
"""


@pytest.mark.filterwarnings("default:The fit had not converged:vbwmm_dask.ConvergenceWarning")
@pytest.mark.parametrize("texture", [False, True])
def test_the_command_resumes_after_its_driver_is_killed(
    cluster, scene_path, on_threads, tmp_path, capsys, texture
):
    options = f"--seed 0 --tol 0 --max-iter 6 --chunks {CHUNKS}".split() + ["--texture"] * texture
    paths = [scene_path, "-o", tmp_path / "map.tif", "--checkpoint", tmp_path / "state"]
    command = ["classify", *map(str, paths), *options, "--scheduler", cluster.scheduler_address]
    killed = subprocess.run([sys.executable, "-c", DOOMED, *command], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["state"]

    assert run(command) == 0
    assert "Resuming after 2 iterations" in capsys.readouterr().err
    expected = on_threads(tol=0, max_iter=6, **{"texture": True} if texture else {})[1]
    np.testing.assert_array_equal(read_labels(tmp_path / "map.tif"), expected)


@pytest.fixture(scope="module")
def checkpoint(scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with no_convergence():
        model = vb.VBWMM(random_state=None, max_iter=2, tol=0).fit(scene, checkpoint=folder)
    return folder, model


def test_a_drawn_seed_and_other_chunks_resume(checkpoint, scene_path):
    folder, first = checkpoint
    stages = []
    again = vb.VBWMM(random_state=None, max_iter=2)
    again.fit(scene_path, checkpoint=folder, progress=lambda step: stages.append(step.stage))
    assert "search" not in stages
    np.testing.assert_allclose(again.looks_, first.looks_, rtol=1e-12)


def test_other_options_are_refused_by_name(checkpoint, scene):
    with pytest.raises(vb.InputError, match="window=5, not 7"):
        vb.VBWMM(random_state=None, window=7).fit(scene, checkpoint=checkpoint[0])


def test_another_scene_is_refused_by_name(checkpoint, scene, scene_path):
    before = (checkpoint[0] / "checkpoint.json").read_bytes()
    for other in (vb.simulate(scene.shape[:2], random_state=4)[0], scene[:200]):
        with pytest.raises(vb.InputError, match=rf"another scene \({re.escape(str(scene_path))}"):
            vb.VBWMM(random_state=None).fit(other, checkpoint=checkpoint[0])
    assert (checkpoint[0] / "checkpoint.json").read_bytes() == before


def test_a_damaged_checkpoint_is_refused(checkpoint, scene, tmp_path):
    text = (checkpoint[0] / "checkpoint.json").read_text()
    for damaged in (text[: len(text) // 2], text.replace('"prior_means"', '"other"')):
        (tmp_path / "checkpoint.json").write_text(damaged)
        with pytest.raises(vb.InputError, match=r"checkpoint\.json"):
            vb.VBWMM(random_state=None).fit(scene, checkpoint=tmp_path)
