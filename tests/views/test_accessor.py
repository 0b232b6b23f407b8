import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb

LIGHT = "assert not {'numpy', 'xarray', 'dask', 'matplotlib', 'rich'} & set(sys.modules)"
PRESENT = "xarray.DataArray().vbwmm.classify, xarray.Dataset().vbwmm.classify"


@pytest.mark.parametrize(
    "imports",
    [
        f"import sys, vbwmm_dask; vbwmm_dask.ProgressDisplay(); {LIGHT}; import xarray",
        "import xarray, vbwmm_dask",
    ],
    ids=["package first", "xarray first"],
)
def test_a_plain_import_adds_the_accessor(imports):
    done = subprocess.run([sys.executable, "-c", f"{imports}; {PRESENT}"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_every_public_name_resolves():
    assert {"VBWMM", "open_scene", "write_map"} <= set(vb.__all__)
    assert all(getattr(vb, name).__doc__ for name in vb.__all__)


def test_classifying_matches_the_estimator(scene, model, labels):
    xr.testing.assert_identical(scene.vbwmm.classify().compute(), labels)
    xr.testing.assert_identical(scene.vbwmm.classify(model).compute(), labels)
    assert list(scene.vbwmm.classify(n_classes=2).flag_values) == [1, 2]


def test_a_dataset_of_bands(simulated, ax):
    scene, truth = simulated
    bands = xr.Dataset({"VV": scene[..., 2, 2].real, "VH": scene[..., 1, 1].real / 2})
    labels = bands.vbwmm.classify(n_classes=3)
    assert np.mean(labels.values[8:] == truth[8:]) > 0.97
    assert bands.vbwmm.plot_pauli(ax=ax).get_title().endswith("red VV, green VH, blue VV / VH")
    assert labels.to_dataset().vbwmm.plot_map(ax=ax).get_title() == "3 classes"


def test_bad_options_are_named(scene, model):
    with pytest.raises(vb.InputError, match="no option clases"):
        scene.vbwmm.classify(clases=3)
    with pytest.raises(vb.InputError, match="Leave out detail"):
        scene.vbwmm.classify(model, detail=2)
