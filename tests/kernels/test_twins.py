"""Each compiled step names its plain NumPy twin."""

import ast
import pkgutil
import re
from pathlib import Path

from vbwmm_dask import kernels

FUNCTIONS = [
    node
    for path in Path(kernels.__file__).parent.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.FunctionDef)
]


def twins_of(function):
    return re.findall(r"NumPy twin: `([\w.]+)`", ast.get_docstring(function) or "")


def test_every_kernel_names_a_twin():
    compiled = [
        function
        for function in FUNCTIONS
        if {"kernel", "lean_kernel"} & set(map(ast.unparse, function.decorator_list))
    ]
    assert compiled
    # `flush` only moves numbers from one precision to another.
    assert [function.name for function in compiled if not twins_of(function)] == ["flush"]


def test_every_twin_exists():
    names = [name for function in FUNCTIONS for name in twins_of(function)]
    assert names
    for name in names:
        assert pkgutil.resolve_name(name).__module__.startswith("tests.reference.")
