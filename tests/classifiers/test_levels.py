"""A class is a group of components, and one fit holds every level."""

import numpy as np
import pytest

import vbwmm_dask as vb
from benchmarks.suite import CASES, cover_scores, load, scores_of
from tests.classifiers.harness import accuracy
from tests.engine.harness import counted_computes
from tests.reference import scenes


@pytest.fixture(scope="module")
def sea_and_fields():
    """A sea that darkens by 12 dB with range, beside two uniform fields."""
    scene = scenes.fields((150, 240), 2, looks=8, side=50, contrast=4)
    fading = 10 ** np.linspace(-1.8, -3, 150)[:, None, None, None]
    sea = scenes.wishart(np.random.default_rng(1), np.diag([1, 0.05, 0.6]), 8, (150, 140)) * fading
    truth = np.hstack([np.zeros((150, 140), int), scene.truth[:, 140:] + 1]) + 1
    pixels = np.hstack([sea, scene.matrices[:, 140:]]).astype(np.complex64)
    return pixels, truth, vb.VBWMM().fit(pixels)


def test_one_class_holds_a_whole_sea(sea_and_fields):
    pixels, truth, model = sea_and_fields
    three = model.cut(3)
    assert vb.evaluate(three.predict(pixels), truth).accuracy > 0.99
    assert (three.component_table().label == 1).sum() > 3
    np.testing.assert_allclose(three.looks_[1:], 8, 0.03)


def test_a_class_has_the_mean_of_its_pixels_and_the_looks_of_their_speckle(sea_and_fields):
    pixels, truth, model = sea_and_fields
    three = model.cut(3)
    mean = pixels[truth == 1].mean(axis=0, dtype=complex)
    np.testing.assert_allclose(three.means_[0], mean, atol=0.01 * mean.real.max())
    assert three.looks_[0] == pytest.approx(8, rel=0.03)


def test_a_class_is_as_probable_as_its_components_together(sea_and_fields):
    pixels, _, model = sea_and_fields
    finest, coarse = model.cut(model.n_components_), model.cut(3)
    members = np.zeros((3, model.n_components_))
    members[coarse.component_table().label - 1, finest.component_table().label - 1] = 1
    expected = np.tensordot(members, finest.predict_proba(pixels).values, 1)
    np.testing.assert_allclose(coarse.predict_proba(pixels), expected, atol=1e-5)


def test_cutting_reads_nothing_and_equals_asking_for_the_count(sea_and_fields):
    pixels, _, model = sea_and_fields
    before = model.n_classes_
    with counted_computes() as sizes:
        assert [model.cut(n).n_classes_ for n in range(1, 40)] == list(range(1, 40))
    assert (sizes, model.n_classes_) == ([], before)
    asked = vb.VBWMM(n_classes=5).fit_predict(pixels)
    np.testing.assert_array_equal(model.cut(5).predict(pixels), asked)


def test_detail_only_chooses_a_level(sea_and_fields):
    pixels, _, model = sea_and_fields
    coarse, fine = (vb.VBWMM(detail=detail).fit(pixels) for detail in (0.2, 10))
    assert coarse.n_classes_ < model.n_classes_ < fine.n_classes_
    np.testing.assert_array_equal(fine.cut(3).means_, model.cut(3).means_)


def test_levels_survive_saving(sea_and_fields, tmp_path):
    model = sea_and_fields[2]
    model.cut(2).save(tmp_path / "model.json")
    loaded = vb.load(tmp_path / "model.json")
    assert loaded.n_classes_ == 2
    np.testing.assert_array_equal(loaded.cut(6).means_, model.cut(6).means_)


def test_a_uniform_cover_is_one_component_and_can_be_cut_into_bands(scene, model):
    assert model.n_components_ == model.n_classes_ == 3
    labels = model.cut(6).predict(scene.matrices).values
    assert np.unique(labels[scene.valid]).tolist() == list(range(1, 7))
    assert accuracy((labels + 1) // 2, scene) > 0.99


@pytest.mark.parametrize("count", [0, 256, 2.5, True, "3"])
def test_an_impossible_count_is_refused(model, count):
    with pytest.raises(vb.InputError, match="whole number from 1 to 255"):
        model.cut(count)


# Seeds 0 to 7 all reach 87.5% on the floods. On Flevoland they range from 68% to 88%.
@pytest.mark.parametrize(("name", "least"), [("spain", 85), ("india", 85), ("flevoland", 70)])
def test_real_scenes_at_their_legends_count(data, name, least):
    assert scores_of(*load(data, name), CASES[name].n_covers)[0] > least


def test_texture_keeps_crops_apart(data):
    _, _, purity, n_classes = scores_of(*load(data, "july"), 4, texture=True)
    # Seeds 0 to 7 all reach 91%.
    assert purity > 88
    assert n_classes >= 4


def test_a_small_series_gets_its_crops_and_no_level_is_less_pure_than_a_coarser(data):
    scene, truth = load(data, "flanders")
    model = vb.VBWMM().fit(scene)
    maps = (model.cut(n).predict(scene).values for n in range(1, 21))
    purities = np.array([cover_scores(labels, truth)[1] for labels in maps])
    assert (np.maximum.accumulate(purities) - purities).max() < 1
    assert cover_scores(model.predict(scene).values, truth)[1] > 70
