"""The package works as installed, with only the dependencies that it declares."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


class Environment:
    """A new virtual environment, and a folder outside the checkout to run it in."""

    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "venv" / "bin"
        # Modules are compiled on first use, which is far less work than compiling them all.
        unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
        self.variables = {name: value for name, value in os.environ.items() if name not in unset}
        self.run(sys.executable, "-m", "venv", "--without-pip", "venv")

    def run(self, *command, check=True):
        done = subprocess.run(
            command, cwd=self.folder, env=self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def install(self, *arguments):
        pip = (sys.executable, "-m", "pip", "--python", self.bin / "python")
        self.run(*pip, "install", "--no-compile", *arguments)

    def vbwmm(self, *arguments, check=True):
        return self.run(self.bin / "vbwmm", *arguments, check=check)


def assert_the_demo_runs(environment, name):
    printed = environment.vbwmm("demo", name).stdout
    assert float(re.search(r"Accuracy: ([\d.]+)%", printed)[1]) > 99
    assert (environment.folder / name / "overview.png").read_bytes().startswith(b"\x89PNG")


def assert_the_report_has_its_templates(environment):
    environment.vbwmm("classify", "wheel/scene", "-o", "map.nc", "--report", "report.html")
    assert b"addEventListener" in (environment.folder / "report.html").read_bytes()


def assert_s3_names_its_extra(environment):
    environment.variables |= {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for arguments in ("info s3://bucket/scene.zarr", "classify wheel/scene -o s3://bucket/a.zarr"):
        refused = environment.vbwmm(*arguments.split(), check=False)
        assert refused.returncode != 0
        assert "[s3]" in refused.stderr
        assert "Traceback" not in refused.stderr


# One test, so that the dependencies are installed once however the tests are spread.
def test_installing_from_a_wheel_and_from_a_git_url(tmp_path):
    environment = Environment(tmp_path)
    environment.run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
    environment.install(*(tmp_path / "dist").glob("*.whl"))
    assert_the_demo_runs(environment, "wheel")
    assert_the_report_has_its_templates(environment)
    assert_s3_names_its_extra(environment)

    if not (ROOT / ".git").exists():
        pytest.skip("the wheel works, but this is no git checkout to install from")
    environment.install("--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    (origin,) = tmp_path.glob("venv/lib/*/site-packages/vbwmm_dask-*/direct_url.json")
    assert "vcs_info" in origin.read_text()
    # A second demo would compile every kernel again.
    assert "covariance" in environment.vbwmm("info", "wheel/scene").stdout.lower()
    assert list(tmp_path.glob("venv/lib/*/site-packages/vbwmm_dask/views/**/*.js"))
