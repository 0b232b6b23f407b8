"""Which start a fit takes, and whether it says so."""

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.reference import scenes

FIELDS = scenes.fields((60, 60), looks=8, side=20, contrast=3).matrices
SHUFFLED = np.random.default_rng(0).permutation(FIELDS.reshape(-1, 3, 3)).reshape(FIELDS.shape)


@pytest.mark.parametrize(
    ("scene", "options", "n_notes"),
    [(SHUFFLED, {}, 1), (FIELDS, {}, 0), (SHUFFLED, {"merge": False, "n_classes": 3}, 0)],
    ids=["test of fit", "superpixels", "k-means"],
)
def test_only_the_start_that_nobody_asked_for_is_announced(scene, options, n_notes):
    steps = []
    vb.VBWMM(spatial=False, **options).fit(scene, progress=steps.append)
    assert sum("test of fit" in (step.note or "") for step in steps) == n_notes
