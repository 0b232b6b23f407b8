import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import vbwmm_dask as vb
from tests.reference.draws import wishart
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.decomposition import entropy_anisotropy_alpha, zone_of

PAULI = np.array([[1, 0, 1], [1, 0, -1], [0, np.sqrt(2), 0]]) / np.sqrt(2)


@pytest.mark.parametrize(
    ("diagonal", "expected"),
    [
        ([1, 0, 0], (0, 0, 0)),
        ([0, 1, 0], (0, 0, 90)),
        ([2, 1, 1], (1.5 * np.log(2) / np.log(3), 0, 45)),
        ([1, 1, 0], (np.log(2) / np.log(3), 1, 45)),
        ([3, 1], (2 - 0.75 * np.log2(3), 0.5, 22.5)),
    ],
    ids=["surface", "dihedral", "dipole cloud", "two mechanisms", "dual-pol"],
)
def test_textbook_targets(diagonal, expected):
    layout = Layout("coherency", len(diagonal))
    planes = layout.to_planes(np.diag(diagonal).astype(complex))
    assert entropy_anisotropy_alpha(layout, planes) == pytest.approx(expected, abs=1e-6)


def test_intensities_have_entropy_but_no_alpha():
    entropy, _, alpha = entropy_anisotropy_alpha(Layout("intensity", 2), np.array([[5.0, 5.0]]))
    assert entropy == pytest.approx([1])
    assert np.isnan(alpha).all()


def test_each_zone_has_its_number():
    entropy = np.array([0.2, 0.2, 0.2, 0.7, 0.7, 0.7, 0.95, 0.95, 0.95])
    alpha = np.array([49, 45, 41, 51, 41, 39, 56, 54, 39])
    assert zone_of(entropy, alpha).tolist() == [0, 1, 2, 3, 4, 5, 6, 7, 7]


def test_images_match_a_plain_computation_across_blocks():
    matrices = wishart(np.random.default_rng(0), (45, 50), 3)
    images = vb.h_a_alpha(vb.open_scene(matrices, chunks=(20, 17)), filter="boxcar:3")
    assert all(isinstance(image.data, da.Array) for image in images.values())

    coherency = PAULI @ uniform_filter(matrices, (3, 3, 1, 1))[1:-1, 1:-1] @ PAULI.T
    vectors, values, _ = np.linalg.svd(coherency)
    p = values / values.sum(axis=-1, keepdims=True)
    expected = {
        "entropy": -(p * np.log(p)).sum(axis=-1) / np.log(3),
        "anisotropy": (p[..., 1] - p[..., 2]) / (p[..., 1] + p[..., 2]),
        "alpha": np.degrees((p * np.arccos(np.abs(vectors[..., 0, :]))).sum(axis=-1)),
    }
    for name, image in expected.items():
        np.testing.assert_allclose(images[name][1:-1, 1:-1], image, rtol=1e-4, atol=1e-5)


def test_images_keep_the_grid_and_the_gaps():
    scene = vb.simulate(40)[0].compute()
    scene[5:9, 10:20] = np.nan
    images = vb.h_a_alpha(scene, filter="boxcar:3")
    np.testing.assert_array_equal(images["alpha"].isnull(), np.isnan(scene.values[..., 0, 0]))
    np.testing.assert_array_equal(images["x"], scene["x"])
    assert images["spatial_ref"].attrs == scene["spatial_ref"].attrs


@pytest.mark.parametrize("kind", [{"intensity": True}, {"dim": 1}])
def test_scenes_without_phase_are_refused(kind):
    scene, _ = vb.simulate(40, n_classes=2, **kind)
    for run in (vb.h_a_alpha, vb.HAlphaWishart().fit):
        with pytest.raises(vb.InputError, match="needs the phase"):
            run(scene)
