"""Passes over several dates at once, against the float64 reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from tests.kernels.harness import C3, block_of, both_densities, recipe_of, responsibilities_of
from tests.kernels.series import Series
from tests.reference import densities, labels
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features.pipeline import tile_features
from vbwmm_dask.kernels.reservoir import find_outliers
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood, least_distances
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.kernels.ve_step.sample import CarriedSample

I2 = Layout("intensity", 2)
both_priors = pytest.mark.parametrize(
    "prior", [None, Neighbourhood(2, 0.1)], ids=["global", "spatial"]
)


def assert_sums(sums, series, expected):
    slack = 2e-5 * len(expected)
    np.testing.assert_allclose(sums.by_class, series.sums(expected), 2e-5, slack, strict=True)
    np.testing.assert_allclose(sums.counts, expected.sum(axis=0), 2e-5, slack, strict=True)
    assert sums.entropy == pytest.approx(labels.entropy(expected), abs=slack)


@both_densities
@both_priors
@pytest.mark.parametrize(("layout", "n_dates"), [(C3, 1), (C3, 3), (I2, 2), (I2, 11)], ids=str)
def test_a_pass_agrees_with_the_reference(layout, n_dates, prior, texture):
    series = Series.of((29, 43), n_dates, layout, texture=texture)
    rule, valid = Rule(series.coefficients, prior, 2 if prior else 0, dense=True), series.valid
    block = series.block(recipe_of(layout), rule.halo)
    expected = responsibilities_of(series.scores(), valid, rule)
    outputs = block_outputs(block, rule, "probability")
    np.testing.assert_allclose(outputs["probability"][:, valid].T, expected, atol=3e-4)
    np.testing.assert_array_equal(outputs["labels"] > 0, valid)
    sums = block_sums(block, rule)
    assert_sums(sums, series, expected)
    assert (sums + sums).counts.sum() == pytest.approx(2 * valid.sum(), rel=1e-12)


@both_densities
def test_the_pruned_pass_stays_near_the_reference(texture):
    series = Series.of((60, 70), 3, I2, n_classes=12, texture=texture)
    rule, valid = Rule(series.coefficients, Neighbourhood(2, 0.1), 2), series.valid
    block = series.block(recipe_of(I2), rule.halo)
    expected = responsibilities_of(series.scores(), valid, rule)
    outputs = block_outputs(block, rule, "probability")
    found = outputs["probability"][:, valid].T
    # Only pruning leaves a zero where the reference has this much.
    assert (found[expected > 1e-6] == 0).any()
    assert np.abs(found - expected).sum(axis=1).mean() < 5e-3
    assert np.mean(outputs["labels"][valid] == expected.argmax(axis=1) + 1) >= 0.999
    sums = block_sums(block, rule)
    assert np.abs(sums.counts - expected.sum(axis=0)).sum() < 2e-3 * valid.sum()
    # The sums are those of the very responsibilities that the map has.
    assert_sums(sums, series, found.astype(float))


@both_densities
def test_the_likelihood_counts_the_offset_once_a_pixel(texture):
    series = Series.of((20, 21), 3, I2, texture=texture)
    sums = block_sums(series.block(recipe_of(I2)), Rule(series.coefficients))
    expected = logsumexp(series.scores(), axis=1).mean()
    assert sums.log_likelihood(series.coefficients) == pytest.approx(expected, abs=1e-4)


def test_each_date_is_filtered_on_its_own_and_is_zero_where_it_is_missing():
    series = Series.of((24, 24), 3, C3)
    recipe = recipe_of(C3, filter=Filter("boxcar", 3), similarity_radius=1)
    block, reach = series.block(recipe), [(0, 0), (0, 0), (3, 3), (3, 3)]
    raw = np.pad([C3.to_planes(m) for m in series.matrices], reach, constant_values=np.nan)
    tiles = tile_features(raw[None], 3, recipe)
    for number, date in enumerate(series.dates):
        alone = block_of(date.matrices, recipe)
        for name, tile in zip(("weighted", "plain"), tiles, strict=True):
            found = getattr(block, name).pixels[number]
            np.testing.assert_array_equal(found, getattr(alone, name).pixels[0])
            np.testing.assert_array_equal(found, tile[0, number])
            assert not found[:, ~date.valid].any()


@both_densities
@both_priors
def test_a_carried_sample_takes_dates(prior, texture):
    series = Series.of((40, 40), 4, I2, texture=texture)
    tiles = series.block(recipe_of(I2)).plain.pixels[None]
    sample = CarriedSample(tiles, prior)
    sums = [sample.step(series.coefficients, restart=False) for _ in range(2)][-1]
    labels = sample.labels()
    rule = Rule(series.coefficients, prior, 2)
    expected = responsibilities_of(series.scores(), series.valid, rule)
    assert_sums(sums, series, expected)
    np.testing.assert_array_equal(labels[0, series.valid], expected.argmax(axis=1) + 1)
    assert not labels[0, ~series.valid].any()


def test_an_outlier_is_far_from_every_class_on_some_date():
    series = Series.of((20, 30), 4, I2)
    distance, linear = np.zeros((20, 30, 5)), []
    for date in series.dates:
        own = densities.log_det(date.means) - 2
        ratios = densities.trace_ratio(date.means, date.pixels[:, None])
        apart = ratios + own - densities.log_det(date.pixels)[:, None]
        distance[date.valid] = np.maximum(distance[date.valid], apart)
        inverse = 1 / np.diagonal(date.means, axis1=1, axis2=2).real
        linear.append(np.column_stack([inverse, own, -np.ones(5)]))
    expected = np.argwhere(distance.min(axis=2) > 0.5)
    block = replace(series.block(recipe_of(I2)), scene=2)
    found = find_outliers(block, Coefficients(np.array(linear)), 0.5, 1000, 0)
    assert 10 < found.count == len(expected) < found.n_valid == series.valid.sum()
    assert sorted(found.positions.tolist()) == expected.tolist()
    assert set(found.scenes) == {2}


@both_priors
def test_coefficients_for_other_dates_are_refused(prior):
    rule = Rule(Series.of((9, 9), 3, I2).coefficients, prior, 1 if prior else 0)
    with pytest.raises(ValueError, match="coefficients"):
        block_sums(Series.of((9, 9), 2, I2).block(recipe_of(I2), rule.halo), rule)


@pytest.mark.parametrize("n_dates", [1, 3])
def test_least_distances_agree_with_the_reference(n_dates):
    image = Series.of((29, 43), n_dates, I2).block(recipe_of(I2)).plain
    linear = np.random.default_rng(0).uniform([0, 0, 0, -0.1], [1, 1, 1, 0], (n_dates, 5, 4))
    expected = densities.least_distances(image.pixels.astype(float), linear)
    assert np.median(expected) > 0
    np.testing.assert_allclose(least_distances(image, Coefficients(linear)), expected, 1e-5, 1e-5)
