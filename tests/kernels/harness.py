"""Hand the reference's scenes to the kernels, and read the kernels' results back."""

import numpy as np
import pytest
from scipy.special import gammaln

from tests.reference import densities, labels
from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.kernels.features.pipeline import Recipe, compute_features
from vbwmm_dask.kernels.ve_step import solver
from vbwmm_dask.kernels.ve_step.interface import Coefficients

LAYOUTS = [Layout("covariance", d) for d in (1, 2, 3, 4)] + [Layout("intensity", d) for d in (2, 3)]
C3 = Layout("covariance", 3)

every_layout = pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.name)
both_densities = pytest.mark.parametrize("texture", [None, 6.0], ids=["wishart", "textured"])


def recipe_of(layout, **options):
    return Recipe(layout, layout, np.eye(layout.n_planes), **options)


def block_of(matrices, recipe, halo=0):
    """The features of a whole scene as one block."""
    reach = (halo + recipe.halo,) * 2
    planes = recipe.source_layout.to_planes(matrices)
    padded = np.pad(planes, [(0, 0), reach, reach], constant_values=np.nan)
    return compute_features(padded[None], recipe, halo)


def tiles_of(scene, layout):
    """The features (tile, date, feature, row, col) of a scene that is a stack of squares."""
    features = block_of(scene.matrices, recipe_of(layout)).plain.pixels
    side = features.shape[-1]
    return np.moveaxis(features.reshape(*features.shape[:2], -1, side, side), 2, 0)


def matrices_in(image, layout):
    """An image's matrices, NaN where it is invalid."""
    matrices = layout.to_matrices(image.pixels[0, :VALID].astype(float))
    matrices[image.pixels[0, VALID] == 0] = np.nan
    return matrices


def features_of(pixels, layout):
    """(pixel, feature) in float64."""
    planes = layout.to_planes(pixels, np.float64)
    return np.column_stack([*planes, np.ones(len(pixels)), densities.log_det(pixels)])


def true_scores(scene):
    """ln p(C | class), less the power of |C| that all classes share."""
    pixels, dim = scene.pixels, scene.means.shape[-1]
    textures = [None] * len(scene.means) if scene.texture is None else scene.texture
    classes = zip(scene.means, scene.looks, textures, strict=True)
    scores = np.column_stack([densities.log_density(pixels, *c, scene.phase) for c in classes])
    return scores + (dim if scene.phase else 1) * densities.log_det(pixels)[:, None]


def true_coefficients(scene, layout):
    looks, texture, dim = scene.looks, scene.texture, layout.dim
    units = layout.to_matrices(np.eye(layout.n_planes))
    weights = looks[:, None] * densities.trace_ratio(scene.means[:, None], units)
    constant = densities.g(looks, dim, scene.phase) + looks * (dim - densities.log_det(scene.means))
    if texture is None:
        return Coefficients(np.column_stack([-weights, constant, looks])[None])
    tail = texture + dim * looks
    constant += gammaln(tail) - gammaln(texture) - dim * looks * np.log(texture)
    linear = np.column_stack([weights / texture[:, None], constant, looks])
    return Coefficients(linear[None], tail[None])


def assert_same_matrices(found, expected, tolerance=2e-6):
    """Equal to within a share of each matrix's trace, with the same gaps."""
    np.testing.assert_array_equal(np.isnan(found[..., 0, 0]), np.isnan(expected[..., 0, 0]))
    error = np.abs(found - expected).max(axis=(-2, -1)) / densities.trace(expected)
    assert np.nanmax(error) < tolerance


def responsibilities_of(scores, valid, rule):
    if rule.prior is None:
        return labels.independent_pass(scores)
    window, start = 2 * rule.prior.radius + 1, (solver.START_SCORE_RANGE, solver.START_GAIN)
    misfit = solver.START_MISFIT if rule.prior.keeps_lines else None
    return labels.spatial_pass(
        scores, valid, window, rule.prior.alpha0, rule.sweeps, *start, misfit
    )


def sums_of(scene, layout, responsibilities):
    features = features_of(scene.pixels, layout)
    if scene.texture is None:
        return responsibilities.T @ features
    ratios = densities.trace_ratio(scene.means, scene.pixels[:, None]) * scene.looks / scene.texture
    return np.column_stack(
        [
            (responsibilities / (1 + ratios)).T @ features[:, :-1],
            responsibilities.T @ features[:, -1],
            responsibilities.sum(axis=0),
            (responsibilities * true_scores(scene)).sum(axis=0),
        ]
    )
