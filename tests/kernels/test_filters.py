"""The boxcar and refined Lee."""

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
from vbwmm_dask.core.layout import LOG_DET

both_filters = pytest.mark.parametrize(
    "choice", [Filter("boxcar", 5), Filter("refined-lee", 7, 4)], ids=str
)


def filtered(matrices, choice, layout=C3):
    return matrices_in(block_of(matrices, recipe_of(layout, filter=choice)).plain, layout)


@every_layout
@pytest.mark.parametrize(("size", "shape"), [(3, (4, 170)), (5, (150, 3)), (7, (13, 18))])
def test_boxcar_averages_valid_pixels(layout, size, shape):
    scene = scenes.fields(shape, 3, layout.dim, layout.has_phase, holes=0.15)
    block = block_of(scene.matrices, recipe_of(layout, filter=Filter("boxcar", size)))
    expected = filters.boxcar(scene.matrices, size)
    assert_same_matrices(matrices_in(block.plain, layout), expected)
    found = block.plain.pixels[0, LOG_DET][scene.valid]
    np.testing.assert_allclose(found, log_det(expected[scene.valid]), atol=1e-5)


def assert_refined_lee(scene, layout, size, sub_size):
    expected, clearness = filters.refined_lee(scene.matrices, size, 4, sub_size)
    found = filtered(scene.matrices, Filter("refined-lee", size, 4), layout)
    # Where two half windows tie, either is right.
    clear = clearness > 1e-4
    assert clear.mean() > 0.8
    assert_same_matrices(found[clear], expected[clear], 1e-5)


@every_layout
def test_refined_lee(layout):
    scene = scenes.fields((20, 27), 3, layout.dim, layout.has_phase, contrast=4, holes=0.1)
    assert_refined_lee(scene, layout, 7, 3)


@pytest.mark.parametrize(
    ("size", "sub_size", "shape"), [(5, 3, (12, 160)), (9, 3, (21, 26)), (11, 5, (25, 30))]
)
def test_refined_lee_windows(size, sub_size, shape):
    assert_refined_lee(scenes.fields(shape, contrast=4, holes=0.05), C3, size, sub_size)


# In a 5×5 window the sub-windows beside an edge tie, so either side may win.
@pytest.mark.parametrize("size", [7, 9, 11])
@pytest.mark.parametrize("normal", [(0, 1), (1, 0), (0, -1), (-1, 0)])
def test_refined_lee_keeps_a_straight_edge_that_the_boxcar_blurs(size, normal):
    side = np.tensordot(normal, np.indices((31, 31)) - 15, 1) > 0
    # A faint ripple, so that no choice of direction is an exact tie.
    ripple = np.random.default_rng(0).uniform(0.999, 1.001, side.shape)
    given = (np.where(side, 10, 1) * ripple)[..., None, None] * np.eye(3)
    inner = slice(size // 2, -(size // 2))

    def worst_ratio(choice):
        return np.abs(np.log(trace(filtered(given, choice)) / trace(given)))[inner, inner].max()

    assert worst_ratio(Filter("boxcar", 5)) > 1
    assert worst_ratio(Filter("refined-lee", size, 100)) < 0.01


def test_refined_lee_keeps_a_point_target_and_smooths_a_field():
    given = scenes.fields((60, 60), 1, looks=4).matrices
    given[5, 5] *= 1000
    found = trace(filtered(given, Filter("refined-lee", 7, 4)))
    assert found[5, 5] > 0.7 * trace(given[5, 5])
    field, before = found[12:], trace(given[12:])
    assert field.mean() == pytest.approx(before.mean(), rel=0.02)
    assert field.var() < before.var() / 10


@both_filters
@pytest.mark.parametrize("fill", [np.nan, 0, 1e-30])
def test_masked_borders_do_not_darken_their_neighbours(choice, fill):
    mean = scenes.random_means(np.random.default_rng(0), 1, 3)[0]
    valid = scenes.fields((30, 40), holes=0.2).valid & (np.indices((30, 40)).sum(axis=0) > 15)
    valid = valid[..., None, None]
    found = filtered(np.where(valid, mean, fill), choice)
    assert_same_matrices(found, np.where(valid, mean, np.nan))


@both_filters
def test_filters_do_not_depend_on_the_unit(choice):
    given = scenes.fields((20, 27), holes=0.1).matrices
    for unit in (2.0**-70, 2.0**70):
        assert_same_matrices(filtered(given * unit, choice) / unit, filtered(given, choice))
