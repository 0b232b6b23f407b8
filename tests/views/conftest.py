from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import vbwmm_dask as vb
from tests.views.covers import DIHEDRAL, DIPOLE_CLOUD, SMOOTH_SURFACE
from vbwmm_dask.model.classes import Signatures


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


@pytest.fixture(scope="session")
def historic(model):
    """As if fitted to three dates, each twice as bright as the last. Class 1 lacks the second."""
    fitted, dates = model._result, ("2020-01-01", "2020-01-13", "2020-02-06")
    means = fitted.classes.means[:, None] * np.array([1.0, 2, 4])[:, None]
    means[0, 1] = np.nan
    counts, looks = (np.tile(own, (3, 1)) for own in (fitted.classes.counts, fitted.classes.looks))
    dated = Signatures(counts, means.swapaxes(0, 1), looks, None)
    classes = replace(fitted.classes, signatures=dated, dates=dates)
    return model._with(replace(fitted, classes=classes)).relabel({1: "_water"})
