"""The manual builds, and the code in it and in the docstrings runs."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import vbwmm_dask as vb

ROOT = Path(__file__).parents[1]
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "vbwmm_dask").rglob("*.py")
    if ">>> " in path.read_text()
)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    reference = (tmp_path / "api.html").read_text()
    for name in set(vb.__all__) - {"__version__"}:
        assert f'id="vbwmm_dask.{name}"' in reference


@pytest.mark.parametrize(
    "page", ["README.md", "docs/getting-started.md", "docs/pictures.md", "docs/comparison.md"]
)
def test_the_python_snippets_of_a_page_run_in_order(page, empty_folder):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S))
    assert code, "the page has no Python"
    assert "://" not in code, "a tested snippet must not need a network"
    # A simulated scene stands in wherever the page opens a folder.
    for path in set(re.findall(r'open_scene\("([^"]+)"', code)):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        vb.write_scene(vb.simulate(128, n_classes=4)[0], path)
    exec(compile(code, page, "exec"), {})


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples(module, empty_folder):
    assert doctest.testmod(importlib.import_module(module), verbose=False).failed == 0


def test_the_pictures_are_small():
    sizes = [path.stat().st_size for path in (ROOT / "docs" / "images").iterdir()]
    assert max(sizes) < 300_000
