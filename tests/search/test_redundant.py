"""Duplicates, borders and components of low weight, against rare covers."""

import numpy as np
import pytest

from tests.search.harness import PRIOR, components, partition, sums_of
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.levels import Covers
from vbwmm_dask.search.redundant import (
    are_borders,
    distinct,
    duplicate_groups,
    have_low_weight,
    nearest_retained,
)


def test_duplicates_are_joined_and_the_shades_of_a_slope_are_not():
    slope = 10 + 0.4 * np.arange(12)
    groups = duplicate_groups(components([0, 0.1, 0.2, 3, *slope], [1e4] * 16), 120)
    assert partition(groups) == partition([0, 0, 0, 1, *range(2, 14)])


@pytest.mark.parametrize(
    ("decibels", "is_border"), [(5, True), (-7, False)], ids=["blend", "river"]
)
def test_a_band_is_a_border_only_if_its_value_lies_between_its_sides(decibels, is_border):
    labels = np.tile(np.repeat([1, 3, 2], [20, 3, 20]), (1, 43, 1))
    found = are_borders(components([0, 10, decibels], [860, 860, 129]), labels, 120, 0.7)
    assert found.tolist() == [False, False, is_border]


@pytest.mark.parametrize("is_mix", [True, False], ids=["mix", "field"])
@pytest.mark.parametrize("decibels", [2, 4, 10])
def test_a_wide_band_is_a_border_only_if_it_scatters_like_a_mix_of_its_sides(decibels, is_mix):
    labels = np.tile(np.repeat([1, 3, 2], [22, 10, 22]), (1, 54, 1))
    sums = sums_of([0, decibels, decibels / 2], [1188, 1188, 540])
    if is_mix:
        sums[:, 2] = sums_of([0, decibels], [270, 270]).sum(axis=1)
    found = are_borders(Posterior.from_groups(PRIOR, sums), labels, 120, 0.7)
    assert found.tolist() == [False, False, is_mix]


@pytest.mark.parametrize(
    ("decibels", "looks", "is_border"),
    [(-3, 2, True), (-3, 5, False), (-9, 2, False)],
    ids=["mixed", "pure", "darkest"],
)
def test_a_river_is_a_border_if_it_mixes_its_banks_with_known_water(decibels, looks, is_border):
    labels = np.tile(np.repeat([1, 3, 1], [20, 4, 20]), (1, 44, 1))
    posterior = components([0, -7, decibels], [1760, 500, 176], [5, 5, looks])
    assert are_borders(posterior, labels, 120, 0.7).tolist() == [False, False, is_border]


@pytest.mark.parametrize(
    ("decibels", "count", "looks", "is_rare"),
    [
        (-4.5, 500, 5, True),
        (4.5, 500, 5, True),
        (2, 500, 5, False),
        (9, 500, 1, False),
        (9, 50, 5, False),
    ],
    ids=["dark", "bright", "near", "loose", "few"],
)
def test_a_small_component_stays_if_it_is_far_and_tight(decibels, count, looks, is_rare):
    posterior = components([0, -1, decibels - (decibels < 0)], [5e5, 5e5, count], [5, 5, looks])
    assert distinct(posterior).tolist() == [2] * is_rare
    assert have_low_weight(posterior).tolist() == [False, False, not is_rare]


def test_a_flood_of_one_date_is_distinct_however_long_the_series():
    sums = sums_of([0, 0, 0, 1], [1e6, 500, 500, 1e6], 60)
    sums[30] = sums_of([0, -10, -2, 1], [1e6, 500, 500, 1e6])[0]
    posterior = Posterior.from_groups(PRIOR, sums)
    assert distinct(posterior).tolist() == [1]
    assert not len(distinct(posterior, first_rules=True))


def test_the_shades_of_a_rare_cover_hide_each_other_only_under_the_first_rules():
    posterior = components([0, 1, -9, -10], [5e5, 5e5, 600, 500])
    assert distinct(posterior).tolist() == [2, 3]
    assert not len(distinct(posterior, first_rules=True))


def test_a_component_that_is_left_out_goes_with_its_nearest():
    posterior = components([0, 9, 10, 1], [1e4] * 4)
    assert nearest_retained(posterior, np.array([0, 1, 0, 1], bool)).tolist() == [0, 1, 1, 0]


def test_a_rare_cover_follows_the_automatic_level_and_a_light_component_holds_no_class():
    posterior = components([0, 1, 3, -9, 3.1], [4e5, 3e5, 3e5, 500, 20])
    rows = [[0, 0, 0, 0, 0], [0, 0, 1, 0, 1], [0, 0, 1, 0, 2], [0, 3, 1, 0, 2]]
    levels, n_automatic = Covers(np.array(rows), 1).by_count(posterior)
    assert n_automatic == 3
    expected = {1: rows[0], 2: rows[1], 3: [0, 0, 1, 2, 1], 4: [0, 3, 1, 2, 1]}
    assert {n: partition(row) for n, row in levels.items()} == {
        n: partition(row) for n, row in expected.items()
    }
