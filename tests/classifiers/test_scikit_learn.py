"""The classifiers keep scikit-learn's conventions."""

import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import vbwmm_dask as vb
from tests.classifiers.harness import array_of, easy_scene, fitted
from tests.reference.densities import log_density

every_estimator = pytest.mark.parametrize("estimator", [vb.VBWMM, vb.WishartEM, vb.HAlphaWishart])


@every_estimator
def test_scikit_learn_knows_whether_it_is_fitted(estimator, scene):
    model = estimator()
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    with pytest.raises(vb.NotFittedError):
        model.score(scene.matrices)
    check_is_fitted(model.fit(scene.matrices, None))
    with pytest.raises(NotFittedError):
        check_is_fitted(clone(model))


@every_estimator
def test_it_ends_a_pipeline(estimator, scene):
    pipeline = make_pipeline(FunctionTransformer(np.flipud), estimator())
    alone = estimator().fit(scene.matrices[::-1])
    expected = alone.predict(scene.matrices[::-1])
    np.testing.assert_array_equal(pipeline.fit_predict(scene.matrices), expected)
    np.testing.assert_array_equal(pipeline.fit(scene.matrices).predict(scene.matrices), expected)
    assert pipeline.score(scene.matrices) == alone.score(scene.matrices[::-1])


@pytest.mark.parametrize("texture", [None, 4])
@pytest.mark.parametrize("phase", [True, False])
def test_the_score_is_the_mean_log_likelihood(texture, phase):
    scene = easy_scene(phase=phase, texture=texture, holes=0.02, contrast=8)
    model = fitted(scene, texture=bool(texture), n_classes=3)
    textures = model.texture_ if texture else [None] * 3
    joints = [
        np.log(share) + log_density(scene.pixels, mean, looks, phase=phase, texture=own)
        for share, mean, looks, own in zip(
            model.shares_, model.means_, model.looks_, textures, strict=True
        )
    ]
    assert model.score(array_of(scene)) == pytest.approx(logsumexp(joints, 0).mean(), abs=1e-3)
