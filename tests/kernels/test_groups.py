"""The mean-field kernels of the search, against float64."""

import numpy as np
import pytest
from scipy.sparse import random_array
from scipy.special import softmax
from scipy.stats import entropy

from tests.reference import mean_field as reference
from vbwmm_dask.kernels import mean_field

every_width = pytest.mark.parametrize("width", [16, 48])


@every_width
def test_rows_multiply_as_their_matrix(width):
    random = np.random.default_rng(0)
    matrix = random_array((70, 50), density=0.04, format="csr", rng=random)
    dense, found = random.normal(size=(50, width)), np.ones((70, width), np.float32)
    assert (np.diff(matrix.indptr) == 0).any()
    mean_field.multiply(mean_field.Rows.of(matrix), dense.astype(np.float32), found)
    np.testing.assert_allclose(found, reference.product(matrix, dense), atol=1e-5)


@every_width
def test_moments_lose_only_negligible_memberships(width):
    random = np.random.default_rng(0)
    memberships = softmax(8 * random.normal(size=(3000, width)), axis=1).astype(np.float32)
    powers, found = random.random((3000, 32)), np.zeros((width, 32))
    mean_field.add_moments(memberships, powers, found)
    np.testing.assert_allclose(found, reference.moments(memberships, powers), rtol=1e-4)


@every_width
@pytest.mark.parametrize("dim", [1, 2, 9, 16])
def test_squares_are_those_of_the_affine_maps(width, dim):
    random = np.random.default_rng(0)
    points = np.column_stack([np.ones(12), random.normal(size=(12, dim))]).astype(np.float32)
    maps = np.tril(random.normal(size=(width, dim, 1 + dim)), 1)
    found = np.ones((12, width), np.float32)
    mean_field.subtract_squares(points, np.moveaxis(maps, 0, -1).astype(np.float32, "C"), found)
    np.testing.assert_allclose(found, 1 - reference.squares(points, maps), 1e-4, 1e-5)


@every_width
def test_memberships_and_entropy_are_the_softmax_of_the_real_groups(width):
    random = np.random.default_rng(0)
    logits = (random.normal(size=(40, width)) * 5 - 300).astype(np.float32)
    offsets = np.append(random.normal(size=width - 3), [-np.inf] * 3).astype(np.float32)
    expected = reference.memberships(logits, offsets)
    masses, gaps = np.empty((2, 40))
    mean_field.softmax(logits, offsets, masses, gaps)
    np.testing.assert_allclose(logits, expected, atol=2e-5)
    np.testing.assert_allclose(np.log2(masses) - gaps, entropy(expected, base=2, axis=1), atol=1e-4)
