"""What a temporal signature is made of: which dates are paired, pooled and compared."""

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.classifiers.cubes import DATES, cube_of, fields, histories, powers

TRUTH = fields()


def diagonals(matrices):
    return np.diagonal(matrices.real, 0, -2, -1)


def test_cubes_with_their_dates_in_another_order_are_never_paired_by_position():
    means = histories()
    north = cube_of(powers(means, TRUTH))
    south = cube_of(powers(means, TRUTH[:60], seed=1)[::-1], DATES[3::-1])
    try:
        model = vb.VBWMM().fit([north, south])
    except vb.InputError as refusal:
        assert "do not share their dates" in str(refusal)  # noqa: PT017 (either outcome is safe)
    else:
        assert model.dates_ == tuple(map(str, DATES[:4]))
        np.testing.assert_allclose(diagonals(model.dated_means_), means.swapaxes(0, 1), rtol=0.05)


def test_a_cube_with_its_dates_in_another_order_gets_the_same_map():
    values = powers(histories(), TRUTH)
    model, order = vb.VBWMM().fit(cube_of(values)), [2, 3, 1, 0]
    labels = model.predict(cube_of(values[order], DATES[order]))
    assert np.mean(labels.values == TRUTH + 1) > 0.98


def test_a_partly_empty_date_counts_in_the_means_by_its_valid_pixels():
    covers = np.array([[0.01, 0.002], [0.1, 0.02], [1.0, 0.2]])
    values = powers(covers * np.array([1, 5, 2])[:, None, None], TRUTH)
    # The brightest date keeps a quarter of two covers, and half of the third.
    values[1, 30:] = np.nan
    model = vb.VBWMM().fit(cube_of(values))
    expected = np.array([np.nanmean(values[:, cover == TRUTH], (0, 1)) for cover in range(3)])
    np.testing.assert_allclose(diagonals(model.means_), expected, rtol=0.01)
    joined = model.relabel({2: "crop", 3: "crop"})
    expected = np.nanmean(values[:, TRUTH > 0], (0, 1))
    np.testing.assert_allclose(diagonals(joined.means_[1]), expected, rtol=0.01)


@pytest.mark.parametrize("spatial", [True, False])
def test_a_cut_without_merge_keeps_opposite_histories_apart(spatial):
    # An early and a late crop have one average. The third is the early one, 4 dB brighter.
    early, late = np.array([[1.0, 0.1], [0.1, 1.0]])
    means = np.stack([early, late, 2.5 * early], axis=1)[..., None] * [0.1, 0.02]
    cube = cube_of(powers(means, TRUTH, looks=20))
    model = vb.VBWMM(merge=False, n_classes=3, spatial=spatial).fit(cube)
    assert vb.evaluate(model.predict(cube), TRUTH + 1).accuracy > 0.99
    assert np.mean(model.cut(2).predict(cube).values == np.where(TRUTH == 1, 1, 2)) > 0.99
