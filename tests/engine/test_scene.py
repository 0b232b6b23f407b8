"""A scene is read from its files only while its array is as `open_scene` made it."""

import pickle

import numpy as np
import pytest
import shapely

import vbwmm_dask as vb
from vbwmm_dask.io.attributes import as_scene


@pytest.fixture
def folder(tmp_path):
    vb.write_scene(vb.simulate((120, 120), n_classes=3, field_size=30)[0], tmp_path / "scene")
    return tmp_path / "scene"


def test_a_persisted_scene_is_used_from_memory(folder):
    lazy = vb.open_scene(folder)
    held, expected = lazy.persist(), vb.VBWMM().fit_predict(lazy).values
    other = vb.simulate((120, 120), n_classes=6, random_state=1)[0]
    vb.write_scene(other, folder, overwrite=True)
    np.testing.assert_array_equal(vb.VBWMM().fit_predict(held), expected)


def test_copies_and_pickles_keep_their_sources(folder):
    scene = vb.open_scene(folder)
    for same in (scene.copy(), pickle.loads(pickle.dumps(scene)), vb.open_scene(scene, chunks=50)):
        assert len(as_scene(same).sources) == 1


def test_a_persisted_subset_takes_labels_of_the_whole_product(folder):
    truth = vb.simulate((120, 120), n_classes=3, field_size=30)[1].values
    part = vb.open_scene(folder, subset="10:90,30:100")
    found = vb.estimate_looks(part.persist(), truth)["n_pixels"]
    assert found.values.tolist() == np.bincount(truth[10:90, 30:100].ravel())[1:].tolist()
    with pytest.raises(vb.InputError, match="on the scene's grid"):
        vb.estimate_looks(part[::-1].persist(), truth)


def test_a_persisted_area_of_interest_knows_its_share(data):
    whole = vb.open_scene(data / "alos-geocoded/T3")
    (west, east), (north, south) = whole.x.values[[100, 300]], whole.y.values[[100, 300]]
    triangle = shapely.Polygon([(west, south), (east, south), (east, north)])
    held = vb.open_scene(vb.open_scene(whole, aoi=triangle).persist())
    assert as_scene(held).metadata.aoi_share == pytest.approx(0.5, abs=0.02)
