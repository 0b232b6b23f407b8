import numpy as np
import pytest
import xarray as xr
from affine import Affine

import vbwmm_dask as vb
from vbwmm_dask.geo.georef import Georef


@pytest.fixture(scope="session")
def stripes():
    """Four stripes of 30 columns, by rising power: two dark, then two bright. Row 0 is empty."""
    means = {"VV": [0.002, 0.006, 0.2, 0.6], "VH": [0.0004, 0.0012, 0.04, 0.12]}
    speckle = np.random.default_rng(0).gamma(20, 1 / 20, (2, 60, 120))
    speckle[:, 0] = np.nan
    bands = {
        k: (("y", "x"), np.repeat(means[k], 30) * s) for k, s in zip(means, speckle, strict=True)
    }
    georef = Georef("EPSG:32631", Affine(10, 0, 500_000, 0, -10, 5_800_000))
    return vb.open_scene(georef.attach(xr.Dataset(bands)))


@pytest.fixture(scope="session")
def model(stripes):
    return vb.VBWMM(n_classes=4).fit(stripes)
