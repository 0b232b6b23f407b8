"""`--workers` and `--memory-limit`."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import pytest

import vbwmm_dask as vb
from tests.cluster.support import (
    CHUNKS,
    VBWMM,
    assert_only_on_loopback,
    assert_same_map,
    compute_on,
    family_of,
    is_running,
    read_labels,
    started,
    wait_until,
)
from vbwmm_dask.engine import resources
from vbwmm_dask.engine.resources import Resources, active_client


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "1 or more"),
        ({"workers": 10**6}, "too many"),
        ({"memory_limit": "lots"}, "not a size"),
        ({"memory_limit": "GB"}, "not a size"),
        ({"memory_limit": "-2GB"}, "not a size"),
        ({"memory_limit": "2 furlongs", "workers": 1}, "not a size"),
        ({"memory_limit": "2"}, "too small"),
        ({"memory_limit": "100MB", "workers": 2}, "too small"),
        ({"scheduler": "127.0.0.1:1", "workers": 2}, "--workers cannot go with --scheduler"),
        ({"scheduler": "127.0.0.1:1", "memory_limit": "2GB"}, "--memory-limit cannot go with"),
        ({"scheduler": "127.0.0.1:port"}, "not an address"),
        ({"scheduler": "ftp://127.0.0.1:1"}, "not an address"),
        ({"scheduler": ""}, "not an address"),
        ({"tls_ca": Path("ca.pem")}, "needs --scheduler"),
    ],
    ids=str,
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(vb.VBWMMError, match=message), compute_on(**options):
        pass


def test_a_limit_alone_caps_the_threads():
    with compute_on(memory_limit="600MB"):
        assert active_client() is None
        assert 0 < Resources.active().memory < 600e6 - resources.BASELINE_BYTES
    assert dask.config.get("vbwmm.memory-limit", None) is None


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "700000000"}),
        ("0::/hidden", {"memory.max": "900000000", "memory.high": "700000000"}),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "700000000"}),
    ],
)
def test_the_limit_of_a_container_or_job_counts(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_GROUPS_ROOT", tmp_path)
    assert resources.machine_memory() == 700_000_000


def test_threads_do_not_pay_for_importing_distributed(scene_path, tmp_path):
    script = (
        "import sys, vbwmm_dask as vb;"
        "vb.write_map(vb.VBWMM().fit_predict(sys.argv[1]), sys.argv[2]);"
        "assert 'distributed' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, scene_path, tmp_path / "map.tif"], check=True)


def test_workers_that_outgrow_their_limit_are_explained():
    def hoard():
        import time

        kept = b"1" * (600 * 10**6)
        time.sleep(60)
        return len(kept)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(vb.ResourceError, match=r"lack of memory\. Raise --memory-limit"),
        compute_on(1, "500MB"),
    ):
        dask.delayed(hoard)().compute()


@pytest.fixture
def command(scene_path, tmp_path, monkeypatch):
    """The command on two workers, in an empty folder that also takes its temporary files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    options = f"-o map.tif --seed 0 --chunks {CHUNKS} --workers 2 --memory-limit 1GB"
    return [*VBWMM, "classify", scene_path, *options.split()]


def test_local_workers_give_the_map_and_nothing_else(command, on_threads, tmp_path):
    run = subprocess.run([*command, "--quiet"], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]
    assert_same_map(read_labels("map.tif"), on_threads()[1])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda n: n.name)
def test_no_worker_outlives_the_command(command, tmp_path, number):
    endless = [*command, "--tol", "0", "--max-iter", "100000", "--checkpoint", "state"]
    # The tests may themselves run with Ctrl-C ignored, which a child would inherit.
    with started(endless, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as run:
        wait_until(Path("state/checkpoint.json").exists)
        family = family_of(run.pid)
        assert_only_on_loopback(family)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)
        said = run.communicate(timeout=120)[1]
        wait_until(lambda: not any(map(is_running, family)))
    if number == signal.SIGINT:
        assert (run.returncode, said.splitlines()[-1]) == (130, "Interrupted.")
        assert "Traceback" not in said
        assert {path.name for path in tmp_path.rglob("*")} == {"state", "checkpoint.json"}
