"""Bands of the lower triangle are the conjugates of the upper one's."""

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from tests.reference import scenes


@pytest.mark.parametrize("saved", [False, True], ids=["memory", "file"])
@pytest.mark.parametrize(("letter", "dim"), [("C", 2), ("C", 3), ("T", 3)])
def test_bands_below_the_diagonal_give_the_same_matrices(letter, dim, saved, tmp_path):
    matrices, bands = scenes.fields((5, 7), dim=dim).matrices, {}
    for row, col in zip(*np.tril_indices(dim), strict=True):
        name, element = f"{letter}{row + 1}{col + 1}", matrices[..., row, col]
        parts = {"": element.real} if row == col else {"_real": element.real, "_imag": element.imag}
        bands |= {name + part: (("y", "x"), values) for part, values in parts.items()}
    source = xr.Dataset(bands)
    if saved:
        source.to_netcdf(source := tmp_path / "scene.nc", engine="h5netcdf")
    np.testing.assert_allclose(vb.open_scene(source).compute(scheduler="sync"), matrices, atol=1e-6)
