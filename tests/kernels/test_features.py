"""Masking, basis change, repair and covariance similarity."""

import numpy as np
import pytest

from tests.kernels.harness import (
    C3,
    assert_same_matrices,
    block_of,
    every_layout,
    matrices_in,
    recipe_of,
)
from tests.reference import filters, scenes
from tests.reference.densities import log_det, trace
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import LOG_DET, VALID, Layout
from vbwmm_dask.kernels.features.matrices import extremes
from vbwmm_dask.kernels.features.pipeline import (
    Recipe,
    compute_features,
    tile_features,
    valid_pixels,
)
from vbwmm_dask.kernels.simd.image import Strided
from vbwmm_dask.model.conversion import plane_change

EIGENVALUE_FLOOR = 1e-3


def with_eigenvalues(values, count, seed=0):
    """A row of matrices with these eigenvalues and random eigenvectors, rounded to float32."""
    normal = np.random.default_rng(seed).normal(size=(2, 1, count, len(values), len(values)))
    vectors = np.linalg.qr(normal[0] + 1j * normal[1])[0]
    matrices = (vectors * values) @ vectors.conj().swapaxes(-1, -2)
    return matrices.astype(np.complex64).astype(complex)


@every_layout
@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (33, 1), (17, 16), (150, 163)])
def test_features_are_the_matrix_and_its_log_determinant(layout, shape):
    scene = scenes.fields(shape, 3, layout.dim, layout.has_phase, holes=0.1 * (min(shape) > 1))
    block = block_of(scene.matrices, recipe_of(layout))
    assert_same_matrices(matrices_in(block.plain, layout), scene.matrices, 1e-7)
    found = block.plain.pixels[0, LOG_DET][scene.valid]
    np.testing.assert_allclose(found, log_det(scene.pixels), atol=3e-6)
    assert not block.plain.pixels[..., ~scene.valid].any()
    assert (block.n_valid, block.n_repaired) == (scene.valid.sum(), 0)


@every_layout
@pytest.mark.parametrize("fill", [np.nan, np.inf, -np.inf, 0, 1e-30, -9999])
def test_fill_values_are_masked(layout, fill):
    scene = scenes.fields((9, 21), 2, layout.dim, layout.has_phase, holes=0.2)
    planes = layout.to_planes(scene.matrices)
    planes[:, ~scene.valid] = fill
    np.testing.assert_array_equal(valid_pixels(planes, layout), scene.valid)


@every_layout
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_element_masks_its_pixel(layout, bad):
    planes = layout.to_planes(scenes.fields((1, 20), 1, layout.dim, layout.has_phase).matrices)
    steps = np.arange(layout.n_planes)
    planes[steps, 0, steps] = bad
    np.testing.assert_array_equal(valid_pixels(planes, layout)[0], np.arange(20) > steps[-1])


def test_off_diagonals_of_zero_are_data():
    block = block_of(np.diag([1, 2, 3.0])[None, None], recipe_of(C3))
    assert (block.n_valid, block.n_repaired) == (1, 0)
    assert block.plain.pixels[0, LOG_DET] == pytest.approx(np.log(6))


@pytest.mark.parametrize("dim", [3, 4])
def test_covariance_becomes_coherency_and_back(dim):
    covariance = scenes.fields((11, 19), 3, dim, holes=0.1).matrices
    coherency = filters.coherency(covariance)
    layouts = Layout("covariance", dim), Layout("coherency", dim)
    for (source, target), given, expected in (
        (layouts, covariance, coherency),
        (layouts[::-1], coherency, covariance),
    ):
        block = block_of(given, Recipe(source, target, plane_change(source, target) / 8))
        assert_same_matrices(matrices_in(block.plain, target), expected / 8)


def test_pixels_are_masked_before_their_basis_changes():
    given = scenes.fields((7, 19), holes=0.1).matrices
    given[1, 2], given[3, 4], given[5, 6, 0, 1] = np.diag([1, 0, 0]), 0, np.inf
    target = Layout("coherency", 3)
    block = block_of(given, Recipe(C3, target, plane_change(C3, target)))
    expected = filters.converted(given, filters.PAULI[3])
    assert_same_matrices(matrices_in(block.plain, target), expected)


@pytest.mark.parametrize("shape", [(3, 5), (9, 37)])
def test_the_extremes_of_each_plane_leave_out_gaps(shape):
    planes, found = C3.to_planes(scenes.fields(shape, holes=0.1).matrices), np.empty((2, 9), "f4")
    extremes(Strided.of(planes), *found)
    np.testing.assert_array_equal(found, filters.extremes(planes))


def test_equal_cross_polar_channels_reduce_to_three():
    covariance = scenes.fields((11, 19)).matrices
    spread = np.array([[1, 0, 0], [0, 0.5**0.5, 0], [0, 0.5**0.5, 0], [0, 0, 1]])
    source, target = Layout("covariance", 4), Layout("coherency", 3)
    recipe = Recipe(source, target, plane_change(source, target))
    block = block_of(spread @ covariance @ spread.T, recipe)
    assert_same_matrices(matrices_in(block.plain, target), filters.coherency(covariance))


@pytest.mark.parametrize("values", [(1, -0.01), (1, 0.3, -0.01), (1, 0.5, 0.2, -1e-4)])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_indefinite_matrices_are_floored_and_counted(values, unit):
    layout = Layout("covariance", len(values))
    given = with_eigenvalues(np.multiply(values, unit), 200)
    given = given[:, (np.diagonal(given[0], 0, 1, 2).real > 0).all(axis=1)]
    block = block_of(given, recipe_of(layout))
    expected = filters.floored(given, EIGENVALUE_FLOOR)
    assert_same_matrices(matrices_in(block.plain, layout), expected)
    np.testing.assert_allclose(block.plain.pixels[0, LOG_DET], log_det(expected), 1e-6, 1e-5)
    assert block.n_repaired == given.shape[1] > 150


@pytest.mark.parametrize(("dim", "rank"), [(2, 1), (3, 1), (3, 2), (4, 3)])
def test_singular_matrices_are_repaired(dim, rank):
    given = scenes.singular(np.random.default_rng(0), np.eye(dim), rank, (40, 50))
    block = block_of(given, recipe_of(Layout("covariance", dim)))
    assert np.isfinite(block.plain.pixels).all()
    assert block.n_repaired >= 0.99 * 2000


@pytest.mark.parametrize("values", [(1, 1e-5), (1, 1e-4, 1e-5), (1, 1e-3, 1e-4, 1e-5)])
def test_healthy_strongly_polarised_pixels_are_left_alone(values):
    layout, given = Layout("covariance", len(values)), with_eigenvalues(values, 500)
    block = block_of(given, recipe_of(layout))
    assert block.n_repaired == 0
    np.testing.assert_array_equal(block.plain.pixels[0, :VALID], layout.to_planes(given))
    exact = log_det(layout.to_matrices(layout.to_planes(given, np.float64)))
    np.testing.assert_allclose(block.plain.pixels[0, LOG_DET], exact, atol=1e-5)


def test_a_very_weak_channel_is_left_alone():
    gain = np.diag([1, 1e-5, 1])
    given = gain @ scenes.fields((5, 20)).matrices @ gain
    block = block_of(given, recipe_of(C3))
    assert block.n_repaired == 0
    np.testing.assert_allclose(block.plain.pixels[0, LOG_DET], log_det(given), atol=1e-4)


def test_one_empty_channel_of_quad_pol_is_repaired():
    given = np.diag([1, 0, 3.0])[None, None]
    block = block_of(given, recipe_of(C3))
    assert block.n_repaired == 1
    assert_same_matrices(matrices_in(block.plain, C3), filters.floored(given, EIGENVALUE_FLOOR))


def test_counts_leave_the_halo_out():
    given = scenes.fields((20, 30)).matrices
    given[[0, 2, 3, 10, 16, 17], 5] = np.diag([1, 0, 3.0])
    given[[1, 8], 9] = np.nan
    block = compute_features(C3.to_planes(given)[None], recipe_of(C3), halo=3)
    assert (block.core_shape, block.n_valid, block.n_repaired) == ((14, 24), 14 * 24 - 1, 3)


@every_layout
@pytest.mark.parametrize(("size", "shape"), [(3, (3, 170)), (5, (15, 23)), (7, (1, 9))])
def test_covariance_similarity(layout, size, shape):
    scene = scenes.fields(shape, 3, layout.dim, layout.has_phase, contrast=4, holes=0.1)
    block = block_of(scene.matrices, recipe_of(layout, similarity_radius=size // 2))
    matrices, log_dets = filters.similarity_means(scene.matrices, size)
    assert_same_matrices(matrices_in(block.weighted, layout), matrices, 1e-5)
    found = block.weighted.pixels[0, LOG_DET]
    np.testing.assert_allclose(found[scene.valid], log_dets[scene.valid], atol=2e-5)
    assert not block.weighted.pixels[..., ~scene.valid].any()
    assert_same_matrices(matrices_in(block.plain, layout), scene.matrices)


def test_pixels_are_masked_then_filtered_then_weighted():
    given = scenes.singular(np.random.default_rng(1), np.eye(3), 2, (14, 25))
    given[4:7, 10:13] = np.nan
    block = block_of(given, recipe_of(C3, filter=Filter("boxcar", 3), similarity_radius=2))
    expected, _ = filters.similarity_means(filters.boxcar(given, 3), 5)
    assert_same_matrices(matrices_in(block.weighted, C3), expected, 1e-5)
    assert block.n_repaired == 0


def test_similarity_keeps_a_bright_point_out_of_its_neighbours():
    given = scenes.fields((9, 9), 1).matrices
    given[4, 4] *= 1e8
    block = block_of(given, recipe_of(C3, similarity_radius=2))
    assert np.isfinite(block.weighted.pixels).all()
    expected, _ = filters.similarity_means(given, 5)
    np.testing.assert_allclose(trace(matrices_in(block.weighted, C3)), trace(expected), 1e-3)


@pytest.mark.parametrize("choice", ["none", "boxcar:3", "refined-lee:7"])
@pytest.mark.parametrize("similarity_radius", [0, 2])
def test_sampled_tiles_have_the_features_of_the_whole_scene(choice, similarity_radius):
    recipe = recipe_of(C3, filter=Filter.parse(choice), similarity_radius=similarity_radius)
    matrices, halo, side = scenes.fields((50, 60), holes=0.05).matrices, 7, 12
    whole, planes = block_of(matrices, recipe), C3.to_planes(matrices)
    corners = [(7, 7), (20, 33), (31, 8)]
    raw = [planes[:, y - halo : y + side + halo, x - halo : x + side + halo] for y, x in corners]
    found = tile_features(np.array(raw)[:, None], halo, recipe)
    for tiles, image in zip(found, (whole.weighted, whole.plain), strict=True):
        expected = [image.pixels[..., y : y + side, x : x + side] for y, x in corners]
        np.testing.assert_array_equal(tiles, expected)
