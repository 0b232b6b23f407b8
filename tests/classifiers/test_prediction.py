"""A prediction checks its scene, takes its options, and repeats the model's multilooking."""

import time

import dask.array as da
import fsspec
import numpy as np
import pytest
import rioxarray  # noqa: F401 (the accessor)
import xarray as xr

import vbwmm_dask as vb
from tests.classifiers.harness import easy_scene
from tests.classifiers.stripes import LOOKS, bands, four_classes, lazy, no_warning, stripes
from tests.engine.harness import both_paths, chunked, counted_computes

POWERS, TRUTH = stripes()
DECIBELS = 10 * np.log10(POWERS)
CALLS = ["predict", "predict_proba", "predict_dataset", "score"]


@pytest.fixture(scope="module")
def dual():
    return four_classes(bands(POWERS))


def as_dataset(powers):
    return xr.Dataset({name: (("y", "x"), values) for name, values in bands(powers).items()})


@pytest.mark.parametrize("call", CALLS)
def test_decibels_are_refused_and_the_advice_works(dual, call):
    with pytest.raises(vb.InputError, match="scale='db'"):
        getattr(dual, call)(bands(DECIBELS))
    found, expected = (
        getattr(dual, call)(bands(DECIBELS), scale="db"),
        getattr(dual, call)(bands(POWERS)),
    )
    if call == "predict_dataset":
        found, expected = found.labels, expected.labels
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("made", [bands, lambda p: lazy(p, 50, "source")], ids=["numpy", "source"])
def test_pixels_at_hand_are_checked_at_once_without_the_scheduler(dual, made):
    with counted_computes() as sizes, pytest.raises(vb.InputError, match="decibels"):
        dual.predict(made(DECIBELS))
    assert not sizes


def test_a_dask_array_is_checked_when_it_is_computed(dual):
    with counted_computes() as sizes:
        labels = dual.predict(bands(da.from_array(DECIBELS, (1, 70, 70))))
        counts = dual.predict(lazy(np.round(600 * np.sqrt(POWERS)), 70))
    assert not sizes
    with pytest.raises(vb.InputError, match="decibels"):
        labels.compute()
    with pytest.warns(vb.InputWarning, match="amplitude"):
        counts.compute()


def test_decibels_that_fill_hides_from_the_first_check_are_refused_later(dual):
    padded = np.pad(DECIBELS[:, :40, :40], [(0, 0), (5, 600), (5, 600)])
    with pytest.warns(vb.InputWarning, match="are masked"):
        labels = dual.predict(bands(padded))
    with pytest.raises(vb.InputError, match="decibels"):
        labels.compute()


@both_paths
def test_a_suitable_scene_passes_in_silence(dual, path):
    with no_warning():
        labels = dual.predict(lazy(stripes(seed=1)[0], 45, path)).values
    assert np.mean(labels == TRUTH) > 0.97


def test_matrices_that_are_not_hermitian_are_refused(scene, model):
    with pytest.raises(vb.InputError, match="not Hermitian"):
        model.predict(np.triu(scene.matrices))


def test_the_accessor_and_fit_predict_take_scene_options(dual):
    expected, stored = dual.predict(bands(POWERS)).values, as_dataset(DECIBELS)
    for labels in (
        stored.vbwmm.classify(scale="db", n_classes=4),
        stored.vbwmm.classify(dual, scale="db"),
        vb.VBWMM(n_classes=4).fit_predict(stored, scale="db", progress=lambda step: None),
    ):
        assert np.mean(labels.values == expected) > 0.999
    assert vb.HAlphaWishart().fit_predict(easy_scene().matrices, subset="0:30,0:40").shape == (
        30,
        40,
    )


def test_a_coherency_model_asks_for_the_basis_of_a_bare_array(scene):
    stated = chunked(scene.matrices, -1, basis="coherency")
    model = vb.VBWMM().fit(stated)
    with pytest.warns(vb.InputWarning, match="basis='coherency'"):
        model.predict(stated.data)
    with no_warning():
        labels = model.predict(stated.data, basis="coherency").values
    np.testing.assert_array_equal(labels, model.predict(stated))


def test_labels_declare_zero_as_no_data(dual, tmp_path):
    coords = {"y": 5e6 - 10.0 * np.arange(120), "x": 3e5 + 10.0 * np.arange(120)}
    labels = dual.predict(as_dataset(POWERS).assign_coords(coords).rio.write_crs(32633))
    assert labels.rio.nodata == 0
    assert np.unique(labels.rio.reproject(3035)).tolist() == [0, 1, 2, 3, 4]
    vb.write_map(labels, tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as saved:
        assert (saved.labels.dtype, saved.labels.rio.nodata) == (np.uint8, 0)


@both_paths
@pytest.mark.parametrize(("looks", "word"), [(1, "fewer"), (4 * LOOKS, "more")])
def test_other_looks_are_reported(dual, looks, word, path):
    with pytest.warns(vb.InputWarning, match=f"far {word} looks"):
        dual.predict(lazy(stripes(looks=looks)[0], 60, path)).compute()


@pytest.fixture(scope="module")
def coarse():
    return vb.multilook(bands(POWERS), 2, 3)


@pytest.fixture(scope="module")
def multilooked(coarse, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.json"
    four_classes(coarse).save(path)
    return vb.load(path)


def test_a_model_records_its_multilook_and_looks(dual, multilooked):
    assert (dual.multilook_, multilooked.multilook_) == ((1, 1), (2, 3))
    assert dual.input_looks_ == pytest.approx(LOOKS, rel=0.15)


@both_paths
def test_the_multilook_is_repeated_once(multilooked, coarse, path):
    expected = multilooked.predict(coarse).values
    assert np.mean(expected == TRUTH[::2, ::3]) > 0.99
    reopened = np.moveaxis(np.diagonal(coarse.values.real, 0, 2, 3), 2, 0)
    with no_warning():
        np.testing.assert_array_equal(multilooked.predict(lazy(reopened, 50, path)), expected)
    with pytest.warns(vb.InputWarning, match="is multilooked by 2,3"):
        np.testing.assert_array_equal(multilooked.predict(lazy(POWERS, 50, path)), expected)


def test_a_model_goes_to_a_url_and_back(dual, tmp_path):
    url = f"memory://{tmp_path.name}/model.json"
    with pytest.raises(vb.InputError, match="No such file"):
        vb.load(url)
    dual.save(url)
    with pytest.raises(vb.InputError, match="overwrite"):
        dual.save(url)
    dual.cut(2).save(url, overwrite=True)
    assert vb.load(url).n_classes_ == vb.VBWMM.load(url).n_classes_ == 2
    fsspec.filesystem("memory").rm(url)
    dual.save((tmp_path / "model.json").as_uri())
    np.testing.assert_array_equal(vb.load(tmp_path / "model.json").looks_, dual.looks_)


def test_a_saved_model_screens_as_the_fitted_one(tmp_path):
    powers = stripes(noise=0.004)[0].clip(0)
    powers[:, 0] = 3
    with pytest.warns(vb.InputWarning, match="constant"):
        model = four_classes(bands(powers))
    model.save(tmp_path / "model.json")
    with pytest.warns(vb.InputWarning, match="constant"):
        first, second = (
            m.predict(bands(powers)).values for m in (model, vb.load(tmp_path / "model.json"))
        )
    np.testing.assert_array_equal(first, second)
    assert not first[0].any()


def test_a_worker_warns_its_client(dual):
    from distributed import Client

    powers = POWERS.copy()
    powers[:, 50, 50] = 1e30
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options), pytest.warns(vb.InputWarning, match="wild") as caught:  # noqa: PT031
        dual.predict(lazy(powers, 60)).compute()
        deadline = time.monotonic() + 30
        while not any("wild" in str(w.message) for w in caught) and time.monotonic() < deadline:
            time.sleep(0.05)
