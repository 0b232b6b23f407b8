"""What a model tells of itself."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import vbwmm_dask as vb


def test_the_class_table_matches_the_true_classes(model, simulated):
    table, truth = model.class_table(), simulated[1][8:]
    assert list(table.index) == [1, 2, 3]
    assert list(table.hint) == ["surface", "volume", "double bounce"]
    np.testing.assert_allclose(table.share, np.bincount(truth.ravel())[1:] / truth.size, atol=0.005)
    np.testing.assert_allclose(table.power_db, [-20, -10, 0], atol=0.1)
    np.testing.assert_allclose(table.looks, [5, 8, 12], rtol=0.05)
    assert np.all((table.looks_low < table.looks) & (table.looks < table.looks_high))
    # A cloud of dipoles has the eigenvalues 1/2, 1/4 and 1/4.
    assert table.entropy[2] == pytest.approx(1.5 * np.log(2) / np.log(3), abs=0.01)
    assert table.alpha[2] == pytest.approx(45, abs=1)
    assert "texture" not in table


def test_a_loaded_model_has_the_same_table(model, tmp_path):
    model.save(tmp_path / "model.json")
    pd.testing.assert_frame_equal(
        vb.load(tmp_path / "model.json").class_table(), model.class_table()
    )


def test_the_notebook_summary(model):
    html = model._repr_html_()
    assert "1,024 masked" in html
    assert all(colour in html for colour in model.class_table().colour)
    unfitted = vb.VBWMM(filter="<i>")._repr_html_()
    assert "not fitted" in unfitted
    assert "<i>" not in unfitted


@pytest.mark.parametrize("kind", [vb.VBWMM, vb.HAlphaWishart, vb.WishartEM])
def test_clone_keeps_the_options(kind):
    original = kind().set_params(filter="boxcar:3", random_state=7)
    copy = clone(original)
    assert type(copy) is kind
    assert copy is not original
    assert copy.get_params() == original.get_params() != kind().get_params()


def test_clone_drops_the_fit(model):
    assert hasattr(model, "looks_")
    assert not hasattr(clone(model), "looks_")
