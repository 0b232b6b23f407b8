"""Every script in benchmarks/ runs to its tables with `--toy`."""

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(path for path in FOLDER.glob("*.py") if '"__main__"' in path.read_text())


def test_the_scripts_are_found():
    assert {"kernels", "scaling"} < {path.stem for path in SCRIPTS}


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_a_benchmark_prints_a_table(path, request, monkeypatch, capsys):
    source = path.read_text()
    data = [str(request.getfixturevalue("data"))] if 'add_argument("data"' in source else []
    monkeypatch.setattr(sys, "argv", [path.name, *data, "--toy"])
    peerless = {name: "" for name in os.environ if name.startswith("POLSARPRO_")}
    with mock.patch.dict(os.environ, peerless):
        import_module(f"benchmarks.{path.stem}").main()
    assert re.search(r"^\|[-| :]+\|\n\|.*\d", capsys.readouterr().out, re.MULTILINE)
