import itertools
import json

import dask.array as da
import h5py
import numcodecs
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
from affine import Affine
from PIL import Image
from sklearn import metrics

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.maps.areas import areas
from vbwmm_dask.maps.evaluation import evaluate
from vbwmm_dask.maps.scene_labels import labels_for

TRUTH = np.random.default_rng(0).integers(0, 5, (300, 410)).astype(np.uint8)
COLOURS = np.array([[0, 0, 0], [0, 0, 255], [0, 200, 0], [90, 90, 90], [255, 0, 0]], np.uint8)


def noisy_map(n_clusters):
    rng = np.random.default_rng(n_clusters)
    relabelled = rng.integers(1, n_clusters + 1, 5)[TRUTH]
    noise = rng.integers(0, n_clusters + 1, TRUTH.shape)
    return np.where(rng.random(TRUTH.shape) < 0.7, relabelled, noise).astype(np.uint8)


@pytest.mark.parametrize("n_clusters", [2, 4, 6])
def test_scores_agree_with_scikit_learn(n_clusters):
    labels = noisy_map(n_clusters)
    scores = evaluate(labels, TRUTH)
    true, found = TRUTH[TRUTH > 0], labels[TRUTH > 0]
    table = metrics.cluster.contingency_matrix(true, found)[:, 1:]
    padded = np.pad(table, [(0, 0), (0, max(0, 4 - n_clusters))])
    orders = itertools.permutations(range(padded.shape[1]), 4)
    best = max(padded[range(4), order].sum() for order in orders)
    matched = np.array([scores.matching.get(k, 0) for k in range(n_clusters + 1)])[found]

    np.testing.assert_array_equal(scores.confusion, table)
    assert scores.accuracy == best / true.size == metrics.accuracy_score(true, matched)
    assert scores.kappa == pytest.approx(metrics.cohen_kappa_score(true, matched))
    assert scores.ari == pytest.approx(metrics.adjusted_rand_score(true, found))
    assert scores.purity == table.max(axis=0).sum() / true.size
    recalls = metrics.recall_score(true, matched, labels=[1, 2, 3, 4], average=None)
    assert scores.class_accuracy == pytest.approx(dict(enumerate(recalls, 1)))
    assert (scores.n_clusters, scores.n_unclassified) == (n_clusters, (found == 0).sum())


def test_extra_clusters_and_gaps_are_errors():
    scores = evaluate([[1, 1, 2, 3, 0, 9]], [[500, 500, 500, 70, 70, np.nan]])
    assert (scores.accuracy, scores.purity, scores.n_clusters) == (0.6, 0.8, 4)
    assert json.loads(json.dumps(scores.to_dict()))["matching"] == {"1": 500, "3": 70}


def test_one_class_and_an_empty_map():
    ones = np.ones((3, 3), int)
    same, empty = evaluate(ones, ones), evaluate(0 * ones, ones)
    assert (same.accuracy, same.kappa, same.ari) == (1, 1, 1)
    assert (empty.accuracy, empty.kappa, empty.purity, empty.n_clusters) == (0, 0, 0, 0)


def test_lazy_arrays_score_as_eager_ones():
    labels = noisy_map(6)
    lazy = xr.Dataset({"labels": (("x", "y"), da.from_array(labels.T, (70, 45)))})
    scores = evaluate(lazy, da.from_array(TRUTH.astype(float), 128))
    assert scores.to_dict() == evaluate(labels, TRUTH).to_dict()


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_declared_no_data_is_no_class_anywhere(key, dtype):
    values = np.array([[1, 1, 2, 2, 255, 255]], dtype)
    truth = xr.DataArray(values, dims=("y", "x"), attrs={key: 255})
    scores = evaluate([[1, 1, 2, 2, 1, 2]], truth)
    assert (scores.accuracy, scores.n_pixels) == (1, 4)
    scene = open_scene({"VV": np.ones((1, 6))})
    assert labels_for(scene, truth).compute().tolist() == [[1, 1, 2, 2, 0, 0]]
    assert areas(truth)["label"].tolist() == [1, 2]


def test_negative_values_are_unlabelled_in_truth_and_refused_in_a_map():
    assert evaluate([[1, 2, 2]], [[1, 2, -1]]).n_pixels == 2
    with pytest.raises(InputError, match="not class numbers, such as -1"):
        areas([[1, 2, -1]])


def save_raster(path, bands, **options):
    profile = {"count": len(bands), "dtype": bands.dtype, "transform": Affine.scale(2, -2)}
    with rasterio.open(path, "w", height=300, width=410, **profile, **options) as file:
        file.write(bands)


def save_palette(path, order=(0, 1, 2, 3, 4)):
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[TRUTH])
    picture.putpalette(COLOURS[list(order)].tobytes())
    picture.save(path)


def save_transparent(path):
    rgba = np.column_stack([COLOURS, [255] * 5]).astype(np.uint8)
    rgba[0] = (255, 255, 255, 0)
    Image.fromarray(rgba[TRUTH]).save(path)


def save_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["map"] = TRUTH.T.astype(float)


DATASET = xr.Dataset({"cover": (("y", "x"), TRUTH)})
SAVERS = {
    "grey.png": lambda path: Image.fromarray(TRUTH).save(path),
    "grey16.png": lambda path: Image.fromarray(TRUTH.astype(np.uint16)).save(path),
    "grey-rgb.png": lambda path: Image.fromarray(TRUTH).convert("RGB").save(path),
    "rgb.png": lambda path: Image.fromarray(COLOURS[TRUTH]).save(path),
    "rgba.png": save_transparent,
    "palette.png": save_palette,
    "palette.bmp": save_palette,
    "reordered.png": lambda path: save_palette(path, (4, 2, 0, 1, 3)),
    "plain.tif": lambda path: Image.fromarray(TRUTH).save(path),
    "nodata.tif": lambda path: save_raster(path, np.where(TRUTH, TRUTH, 255)[None], nodata=255),
    "rgb.tif": lambda path: save_raster(path, COLOURS[TRUTH].transpose(2, 0, 1)),
    "envi.bin": lambda path: save_raster(path, TRUTH[None].astype("f4"), driver="ENVI"),
    "a.npy": lambda path: np.save(path, TRUTH),
    "a.npz": lambda path: np.savez(path, TRUTH),
    "v5.mat": lambda path: scipy.io.savemat(path, {"span": TRUTH + 1, "gt": TRUTH, "n": 4}),
    "v73.mat": save_matlab_73,
    "a.nc": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
    "a.zarr": lambda path: DATASET.to_zarr(path, consolidated=False),
}


@pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_labels(tmp_path, name):
    SAVERS[name](tmp_path / name)
    np.testing.assert_array_equal(LabelMap.of(tmp_path / name).data, TRUTH)


@pytest.mark.parametrize("name", ["grey.png", "nodata.tif", "a.npy", "v5.mat", "v73.mat", "a.nc"])
def test_a_truncated_file_is_named(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=name):
        evaluate(TRUTH, path)


def test_an_ambiguous_file_needs_a_variable(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"a": TRUTH + 1, "b": TRUTH})
    with pytest.raises(InputError, match="Name one of a, b"):
        LabelMap.of(tmp_path / "two.mat")
    np.testing.assert_array_equal(LabelMap.of(f"{tmp_path}/two.mat:b").data, TRUTH)


def test_an_array_of_objects_is_not_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", TRUTH.astype(object))
    with pytest.raises(InputError, match="Python objects"):
        LabelMap.of(tmp_path / "a.npy")


def test_nor_is_a_store_with_a_pickle_codec(tmp_path):
    encoding = {"band": {"compressors": [numcodecs.Pickle()]}}
    dataset = DATASET.assign_coords(band=np.array(["cover"], object))
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    with pytest.raises(InputError, match="pickled"):
        evaluate(TRUTH, tmp_path / "a.zarr")


def test_a_crop_scores_against_real_whole_scene_truth(data):
    path = data / "flevoland" / "Label_Flevoland_15cls.mat"
    whole = scipy.io.loadmat(path)["label"]
    for labels in (whole[240:623, 175:456] + 1, whole + 1):
        scores = evaluate(labels, path, subset="240:623,175:456")
        assert (scores.accuracy, len(scores.classes)) == (1, 8)
    picture = data / "san-francisco" / "SF-AIRSAR-label2d.png"
    assert evaluate(picture, picture).classes == (1, 2, 3, 4, 5)


@pytest.mark.parametrize(
    ("labels", "truth", "message"),
    [
        (TRUTH[:10], TRUTH, "10×410 pixels, but truth is 300×410"),
        (TRUTH / 3, TRUTH, "labels holds float64 values that are not class numbers"),
        (TRUTH, 0 * TRUTH, "no labelled pixel"),
        (TRUTH, np.arange(TRUTH.size).reshape(TRUTH.shape), "different values"),
        (COLOURS[TRUTH], TRUTH, "one band"),
        (TRUTH, "absent.png", "absent.png does not exist"),
    ],
)
def test_bad_input_is_explained(labels, truth, message):
    with pytest.raises(InputError, match=message):
        evaluate(labels, truth)
