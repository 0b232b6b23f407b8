import numpy as np
import pytest

import vbwmm_dask as vb
from tests.expected import MUCH_MASKED

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize(
    ("name", "masked_share"),
    [
        ("flevoland/T3", 0),
        ("san-francisco", 0),
        ("alos-geocoded/T3", 0.04),
        ("manitoba/C2_RHV", 0),
        ("manitoba/C2_VVVH", 0),
        ("nisar-rslc", 0),
        ("sentinel1-snap/slc.dim", 0.73),
        ("sentinel1-snap/slc.tif", 0.73),
        ("sentinel1-snap/slc.nc", 0.73),
    ],
)
@pytest.mark.filterwarnings(f"default:.*{MUCH_MASKED}:vbwmm_dask.InputWarning")
def test_every_real_scene_classifies_with_no_options(vbwmm, data, read, name, masked_share):
    result = vbwmm("classify", data / name, "-o", "map.tif", "--json")
    facts, labels = result.json, read("map.tif")
    assert (MUCH_MASKED in result.err) == (masked_share > 0.4)
    assert facts["converged"]
    assert labels.max() == facts["n_classes"] > 1
    assert (labels == 0).sum() == facts["pixels"]["masked"]
    assert (labels == 0).mean() == pytest.approx(masked_share, abs=0.005)
    assert facts["filter"].startswith("boxcar" if name == "nisar-rslc" else "none")
    if masked_share:
        power = vb.open_scene(data / name)[..., 0, 0].real.values
        assert not labels[~(power > 0)].any()


def test_c3_and_t3_give_the_same_map(vbwmm, data, read):
    vbwmm("classify", data / "manitoba/T3", "-o", "t3.tif", "--save-model", "t3.json")
    vbwmm("classify", data / "manitoba/C3", "-o", "c3.tif")
    vbwmm("predict", "t3.json", data / "manitoba/C3", "-o", "across.tif")
    assert np.mean(read("c3.tif") == read("t3.tif")) >= 0.999
    assert np.mean(read("across.tif") == read("t3.tif")) >= 0.999
    line = vbwmm.refuses("predict", "t3.json", data / "manitoba/C2_RHV", "-o", "c2.tif")
    assert "another dimension" in line


def test_the_flevoland_crop_scores_against_the_whole_truth(vbwmm, data):
    crop = ("--subset", "240:623,175:456")
    vbwmm("classify", data / "flevoland", "-o", "map.tif", *crop)
    truth = data / "flevoland/Label_Flevoland_15cls.mat"
    scores = vbwmm("evaluate", "map.tif", truth, *crop, "--json").json
    assert len(scores["classes"]) == 8
    # Seeds 0 to 7 all reach 98.6%. PolSARpro's best on these pixels is 83.1%.
    assert scores["accuracy"] > 0.96
