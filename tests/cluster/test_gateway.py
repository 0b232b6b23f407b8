"""deploy/gateway, on a real gateway in a network namespace that has only loopback."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vbwmm_dask as vb
from tests.cluster.support import assert_same_map, read_labels, started

HERE = Path(__file__).parent


def test_a_gateway_cluster_classifies_a_scene_from_a_url(scene, on_threads, tmp_path):
    has_tools = shutil.which("unshare") and shutil.which("ip")
    if (
        not has_tools
        or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode
    ):
        pytest.skip("a network namespace needs root, unshare and ip")
    vb.write_scene(scene.chunk(-1), tmp_path / "scene.zarr")
    command = ["unshare", "--net", sys.executable, HERE / "gateway_session.py"]
    command += [sys.executable, HERE.parents[1] / "deploy/gateway/classify.py"]
    command += ["http://127.0.0.1:8002/scene.zarr", "map.tif", "--workers=1"]
    with started(command, cwd=tmp_path) as run:
        said = run.communicate(timeout=300)[1]
    assert run.returncode == 0, said
    assert "Traceback" not in said, said
    assert_same_map(read_labels(tmp_path / "map.tif"), on_threads()[1])
