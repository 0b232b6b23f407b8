"""The package's own warnings fail a test, unless it expects them."""

from contextlib import nullcontext

import pytest

import vbwmm_dask as vb

FILL = "constant power .* masked as fill"
WILD = "wild powers.* are masked"
MUCH_MASKED = "over 40% of the pixels are masked"
MULTILOOKED = "is multilooked by"


def input_warning(message, when=True):
    return pytest.warns(vb.InputWarning, match=message) if when else nullcontext()


def no_convergence(when=True):
    return pytest.warns(vb.ConvergenceWarning, match="not converged") if when else nullcontext()
