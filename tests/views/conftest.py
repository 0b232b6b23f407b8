import numpy as np
import pytest
from matplotlib.figure import Figure

import vbwmm_dask as vb
from tests.views.covers import DIHEDRAL, DIPOLE_CLOUD, SMOOTH_SURFACE


@pytest.fixture(scope="session")
def simulated():
    """A surface, a canopy and a town, by rising power. The first 8 rows hold no data."""
    covariances = [0.01 * SMOOTH_SURFACE, 0.1 * DIPOLE_CLOUD, DIHEDRAL]
    scene, truth = vb.simulate((96, 128), covariances=covariances, looks=[5, 8, 12], field_size=32)
    scene = scene.compute()
    scene[:8] = np.nan
    return scene, truth.values


@pytest.fixture(scope="session")
def scene(simulated):
    return simulated[0]


@pytest.fixture(scope="session")
def model(scene):
    return vb.VBWMM().fit(scene)


@pytest.fixture(scope="session")
def labels(model, scene):
    return model.predict(scene).compute()


@pytest.fixture
def ax():
    return Figure().subplots()
