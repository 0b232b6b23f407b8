"""deploy/slurm, on a SLURM that the test starts and that only its own configuration leads to."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.cluster.support import (
    CHUNKS,
    assert_only_on_loopback,
    assert_same_map,
    family_of,
    read_labels,
    started,
    wait_until,
)

ROOT = Path(__file__).parents[2]
UNAVAILABLE = 77


@pytest.fixture
def slurm():
    """The environment in which SLURM's commands reach the private controller, and its daemons."""
    # Not tmp_path: munged wants a short path that every user may enter.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:
        services = ["bash", ROOT / ".ci/services"]
        start = subprocess.run([*services, "start", folder], capture_output=True, text=True)
        if start.returncode == UNAVAILABLE:
            pytest.skip(start.stderr.strip())
        assert start.returncode == 0, start.stderr
        try:
            redirecting = ("SLURM", "SBATCH", "SCANCEL", "SQUEUE")
            env = {key: v for key, v in os.environ.items() if not key.startswith(redirecting)}
            env["SLURM_CONF"] = f"{folder}/slurm.conf"
            assert f"{folder}/state" in ask(env, "scontrol", "show", "config")
            daemons = [psutil.Process(int(pid)) for pid in Path(folder, "pids").read_text().split()]
            assert_only_on_loopback(daemons)
            yield env
        finally:
            subprocess.run([*services, "stop", folder], check=True)


def ask(env, *command):
    return subprocess.check_output(command, env=env, text=True)


def test_jobs_classify_a_scene_over_tls(slurm, scene_path, on_threads, tmp_path):
    command = [sys.executable, ROOT / "deploy/slurm/run.py"]
    command += ["--jobs=2", "--cores=1", "--memory=1.5GB", "--interface=lo", "--logs=logs", "--"]
    command += ["classify", scene_path, "-o", "map.tif", "--seed=0", f"--chunks={CHUNKS}"]

    def logs():
        return "".join(path.read_text() for path in tmp_path.glob("logs/*.err"))

    with started(command, cwd=tmp_path, env=slurm) as run:
        wait_until(lambda: "Registered to" in logs() or run.poll() is not None)
        assert run.poll() is None, run.communicate()[1]
        in_jobs = [line.split()[0] for line in ask(slurm, "scontrol", "listpids").splitlines()[1:]]
        workers = [psutil.Process(int(pid)) for pid in in_jobs if psutil.pid_exists(int(pid))]
        assert_only_on_loopback(workers)
        assert_only_on_loopback(family_of(run.pid))
        said = run.communicate(timeout=300)[1]
    assert run.returncode == 0, said + logs()
    assert "Traceback" not in said
    assert_same_map(read_labels(tmp_path / "map.tif"), on_threads()[1])
    assert "tls://127.0.0.1" in logs()
    assert not list(tmp_path.glob("logs/.keys-*"))
    wait_until(lambda: not ask(slurm, "squeue", "--noheader"))
    assert len(ask(slurm, "squeue", "--noheader", "--states=all").splitlines()) == 2
