"""The kernels still compile where numba lacks an undocumented option."""

import runpy

import numpy as np
import pytest
from numba.core import cpu, options

from vbwmm_dask.kernels import jit
from vbwmm_dask.kernels.simd.vector import fma, load, total

UNDOCUMENTED = ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"]


def test_this_numba_takes_every_option_that_saves_time():
    assert set(UNDOCUMENTED) <= {*jit._HELPER_OPTIONS, *jit.INLINED}


@pytest.mark.parametrize("name", UNDOCUMENTED)
def test_kernels_compile_without_an_option(name, monkeypatch):
    (owner,) = [own for own in cpu.CPUTargetOptions.__mro__ if name in vars(own)]
    assert isinstance(vars(owner)[name], options.TargetOptions.Mapping)
    monkeypatch.delattr(owner, name)
    fresh = runpy.run_path(jit.__file__)
    double = fresh["inline"](lambda vector: fma(vector, 2, 0))
    first = fresh["helper"](lambda values: total(double(load(values, 0))))
    compiled = fresh["numba"].njit(**fresh["_LEAN_OPTIONS"])(lambda values: first(values))
    assert compiled(np.arange(16, dtype=np.float32)) == 240
