import numpy as np
import pytest

import vbwmm_dask as vb
from tests.expected import FILL, input_warning
from vbwmm_dask.analysis.info import scene_info


def test_a_small_scene_is_counted_exactly():
    scene, _ = vb.simulate((100, 130), n_classes=1, looks=6)
    matrices = scene.values
    matrices[:, :65] = np.nan
    matrices[:10, 65:] = np.diag([1, 1, -0.1])
    matrices[10:15, 65:] = np.ones((3, 3))
    with input_warning(FILL):
        facts = scene_info(scene.copy(data=matrices))
    assert (facts["shape"], facts["matrix"], facts["crs"]) == ((100, 130), "C3", "EPSG:32631")
    assert facts["transform"] == (10, 0, 500_000, 0, -10, 5_800_000)
    assert (facts["sampled"], facts["n_examined"]) == (False, 13_000)
    shares = facts["invalid_share"], facts["indefinite_share"], facts["singular_share"]
    assert shares == pytest.approx((0.5, 0.1, 0.05))


@pytest.mark.parametrize(("looks", "singular"), [(1, 1), (2, 1), (4, 0), (20, 0)])
def test_looks_and_rank(looks, singular):
    facts = scene_info(vb.simulate(120, n_classes=1, looks=looks)[0])
    assert facts["looks"] == pytest.approx(looks, rel=0.15)
    assert (facts["indefinite_share"], facts["singular_share"]) == (0, singular)
    assert (facts["automatic_filter"] == "none") == (not singular)


def test_a_sample_counts_wholly_empty_tiles():
    power = np.random.default_rng(0).gamma(4, size=(1200, 1200))
    power[:900] = 0
    facts = scene_info({"VV": power}, sample_size=130_000)
    assert (facts["sampled"], facts["matrix"], facts["crs"]) == (True, "I1", None)
    assert facts["n_examined"] < 150_000
    assert facts["invalid_share"] == pytest.approx(0.75, abs=0.09)


def test_undeclared_fill_is_valid_but_masked():
    power = np.random.default_rng(0).gamma(4, size=(100, 100))
    power[:10], power[10:30] = np.nan, 255
    with pytest.warns(vb.InputWarning, match="masked as fill"):
        facts = scene_info({"VV": power})
    assert (facts["invalid_share"], facts["masked_share"]) == pytest.approx((0.1, 0.3))


def test_a_scene_without_data_is_refused():
    with pytest.raises(vb.InputError, match="no valid pixels"):
        scene_info(np.zeros((20, 20, 2, 2)))


def test_flevoland_agrees_with_its_eigenvalues(data):
    scene = vb.open_scene(data / "flevoland/T3", subset="0:200,700:1024")
    smallest = np.linalg.eigvalsh(scene.values.astype(complex))[..., 0]
    assert (smallest < 0).mean() > 0.05
    assert scene_info(scene)["indefinite_share"] == pytest.approx((smallest < 0).mean(), abs=1e-3)
