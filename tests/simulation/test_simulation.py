import pickle

import dask
import numpy as np
import pytest
from scipy import ndimage
from scipy.special import polygamma

from tests.engine.harness import source_of
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.simulation import simulate, true_parameters


def classes_of(shape=320, **options):
    """Each class's pixels, covariance, looks and texture."""
    scene, truth = simulate(shape, **options)
    true = true_parameters(truth)
    matrices, labels = scene.values.astype(complex), truth.values
    pixels = [matrices[labels == label] for label in truth.flag_values]
    return list(zip(pixels, true.covariances, true.looks, true.texture, strict=True))


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-12).all()


def assert_log_cumulants(pixels, covariance, shapes, looks, texture):
    """ln|C| is a sum of logs of gamma variables with these shapes, less d ln u."""
    dim = len(covariance)
    cumulants = [polygamma(order, shapes).sum() for order in range(3)]
    cumulants[0] += np.linalg.slogdet(covariance)[1] - dim * np.log(looks)
    if np.isfinite(texture):
        cumulants = [k + (-dim) ** (n + 1) * polygamma(n, texture) for n, k in enumerate(cumulants)]
        cumulants[0] += dim * np.log(texture)
    centred = np.linalg.slogdet(pixels)[1] - cumulants[0]
    for power, expected in enumerate([0, *cumulants[1:]], 1):
        assert_mean(centred**power, expected)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("texture", [None, [6, np.inf, 12]])
def test_matrices_follow_the_wishart_and_g0_laws(dim, texture):
    for pixels, covariance, looks, shape in classes_of(
        dim=dim, looks=[dim - 0.3, 7.5, 100], texture=texture
    ):
        assert_mean(pixels, covariance / (1 - 1 / shape))
        assert_log_cumulants(pixels, covariance, looks - np.arange(dim), looks, shape)


def test_intensities_are_gamma_channels_that_share_their_texture():
    for pixels, covariance, looks, shape in classes_of(
        dim=2, intensity=True, looks=[0.8, 4.4], texture=[np.inf, 8]
    ):
        assert not pixels[:, 0, 1].any()
        assert_mean(pixels, covariance / (1 - 1 / shape))
        assert_log_cumulants(pixels, covariance, np.full(2, looks), looks, shape)


def test_few_looks_give_singular_matrices():
    for pixels, covariance, looks, _ in classes_of(200, looks=[1, 2, 3]):
        assert np.median(np.linalg.matrix_rank(pixels, rtol=1e-6, hermitian=True)) == looks
        assert_mean(pixels, covariance)
        power = np.diag(covariance).real
        assert_mean(np.abs(pixels - covariance) ** 2, np.outer(power, power) / looks)


def test_speckle_is_uncorrelated_at_every_lag():
    power = simulate(384, n_classes=1, dim=1)[0].values[..., 0, 0].real
    spectrum = np.abs(np.fft.fft2((power - power.mean()) / power.std())) ** 2
    correlation = np.fft.ifft2(spectrum).real.ravel() / power.size
    assert np.abs(correlation[1:]).max() < 0.02


@pytest.mark.parametrize("chunks", [100, (37, 290), ((1, 128, 141), (299, 1))])
def test_pixels_do_not_depend_on_chunks(chunks):
    options = {"looks": [1, 5, 9.5], "texture": 5, "rare_share": 0.02, "field_size": 7}
    whole, parts = simulate((270, 300), **options), simulate((270, 300), chunks=chunks, **options)
    for expected, actual in zip(whole, parts, strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_the_seed_decides_pixels_and_keys():
    first, again, other = (simulate(90, random_state=seed) for seed in (1, 1, 2))
    for a, b, c in zip(first, again, other, strict=True):
        assert a.data.name == b.data.name != c.data.name
        assert a.compute().equals(b.compute())
        assert (a != c).mean() > 0.3


def test_a_huge_scene_is_lazy_and_its_windows_are_cheap():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        scene, truth = simulate(1_000_000, chunks=20_000, rare_share=0.001)
    assert (scene.dims, scene.dtype, truth.dtype) == (("y", "x", "i", "j"), "complex64", "uint8")
    assert scene.attrs["basis"] == "covariance"
    assert Georef.of(scene) == Georef.of(truth)
    assert Georef.of(scene).crs.to_epsg() == 32631
    sent = pickle.dumps(source_of(scene.data))
    assert len(sent) < 5000
    corner = slice(999_990, 1_000_000)
    assert (pickle.loads(sent).read(corner, corner)[0] > 0).all()


@pytest.mark.parametrize(
    ("shape", "n_classes"), [(64, 12), ((1, 40), 7), ((3, 4), 12), (100, 60), ((500, 9), 5)]
)
def test_every_class_is_present(shape, n_classes):
    for seed in range(3):
        shares = np.geomspace(1e-4, 1, n_classes)
        truth = simulate(shape, shares=shares, dim=1, random_state=seed)[1]
        assert np.unique(truth).tolist() == list(range(1, n_classes + 1))


def test_shares_and_rare_objects():
    truth = simulate(1500, shares=[1, 3, 6], rare_share=0.001)[1]
    labels, true = truth.values, true_parameters(truth)
    shares = np.bincount(labels.ravel())[1:] / labels.size
    np.testing.assert_allclose(shares, [0.1, 0.3, 0.6, 0.001], rtol=0.07)
    np.testing.assert_allclose(true.shares, shares, rtol=0.07)
    assert np.median(np.bincount(ndimage.label(labels == 4)[0].ravel())) == 36
    assert np.trace(true.covariances[3]) == pytest.approx(10 * np.trace(true.covariances[2]))


def test_stretching_keeps_the_layout():
    small = simulate((200, 260))[1].values
    large = simulate((600, 1300), stretch_from=(200, 260))[1].values
    assert (large[1::3, 2::5] == small).mean() > 0.9999


def test_fields_have_the_size_asked_for():
    labels = simulate(640, n_classes=100, dim=1, field_size=32)[1].values
    assert 0.9 < 32 * (labels[1:] != labels[:-1]).mean() < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_default_classes_are_distinct_and_rise_in_power(seed):
    covariances = true_parameters(simulate(64, n_classes=12, random_state=seed)[1]).covariances
    assert (np.diff(np.einsum("kii->k", covariances).real) > 0).all()
    for index, covariance in enumerate(covariances):
        ratios = np.linalg.eigvals(np.linalg.solve(covariance, covariances[:index])).real
        assert (np.abs(np.log(ratios)).max(axis=1) > np.log(2.5)).all()


def test_given_covariances_keep_their_order():
    given = np.array([[[9, 2j], [-2j, 1]], [[1, 0.5], [0.5, 2]]])
    for (pixels, *_), expected in zip(classes_of(128, covariances=given), given, strict=True):
        assert_mean(pixels, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (0, 5)},
        {"shape": 2},
        {"looks": 1.5},
        {"looks": [4, 5], "n_classes": 3},
        {"dim": 5},
        {"n_classes": 256},
        {"texture": 0},
        {"shares": [1, -1]},
        {"covariances": [[[1, 2], [2, 1]]]},
        {"covariances": np.eye(3)},
        {"field_size": 0},
        {"stretch_from": 100},
        {"rare_share": 0.5},
        {"random_state": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate(**{"shape": 50} | options)
