import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import vbwmm_dask as vb
from vbwmm_dask.classifiers.comparison import DEFAULT_METHODS
from vbwmm_dask.cli.main import run

ROOT = Path(__file__).resolve().parents[2]
LOOKS = [6, 12, 24]


@pytest.fixture(scope="module")
def fields():
    scene, truth = vb.simulate(120, looks=LOOKS, field_size=40)
    return scene.compute(), truth.compute()


@pytest.fixture(scope="module")
def files(fields, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    vb.write_scene(fields[0], folder / "scene")
    np.save(folder / "truth.npy", fields[1].values)
    return str(folder / "scene"), str(folder / "truth.npy")


def test_the_tables_follow_the_true_classes(fields):
    # Numbered against the order of power, so that the clusters must be matched to them.
    found = vb.compare(fields[0], np.array([0, 30, 20, 10])[fields[1]])
    assert tuple(found.table) == DEFAULT_METHODS
    assert found.table.loc[["class 10", "accuracy", "kappa"], "svvbwmm"].min() > 0.99
    assert found.looks.index.tolist() == [10, 20, 30]
    for column in ("ML", "TM", "WMLC", "VB", "SVVB"):
        assert found.looks[column].tolist() == pytest.approx(LOOKS[::-1], rel=0.1)
    alone = vb.evaluate(vb.HAlphaWishart().fit_predict(fields[0]), fields[1])
    assert found.table.loc["accuracy", "h-alpha-wishart"] == alone.accuracy


def test_options_reach_the_methods_that_have_them(fields):
    given = {"plain": vb.VBWMM(spatial=False), "spatial": vb.VBWMM(), "em": vb.WishartEM()}
    found = vb.compare(
        fields[0], methods=given, filter="boxcar:3", n_classes=2, covariance_similarity=True
    )
    plain, spatial, em = (result.model for result in found.results.values())
    assert (plain.n_classes_, spatial.n_classes_, em.filter_) == (2, 2, "boxcar:3")
    assert (plain.covariance_similarity, spatial.covariance_similarity) == (False, True)
    assert repr(given["spatial"]) == "VBWMM()"


def test_methods_that_need_phase_are_skipped_for_intensities():
    scene, _ = vb.simulate(80, n_classes=2, dim=2, intensity=True)
    found = vb.compare(scene, methods=["h-alpha-wishart", "vbwmm"])
    assert ([*found.skipped], found.reference) == (["h-alpha-wishart"], "vbwmm")
    with pytest.raises(vb.InputError, match="cannot take this scene"):
        vb.compare(scene, methods=["h-alpha-wishart"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "empty"),
        ({"methods": ["wmm", "kmeans"]}, "'kmeans' is unknown"),
        ({"methods": ["relaxed-wishart+texture"]}, "no option texture"),
        ({"methods": ["wmm"], "subsample": 500}, "has the option subsample"),
        ({"n_classes": 0}, "n_classes is 0"),
        ({"truth": np.ones((9, 9))}, "9×9"),
        ({"truth": np.zeros((120, 120))}, "no valid pixel"),
    ],
)
def test_bad_input_is_refused_before_any_fit(fields, options, message):
    steps = []
    with pytest.raises(vb.InputError, match=message):
        vb.compare(fields[0], progress=steps.append, **options)
    assert not any(step.stage == "fit" for step in steps)


def test_the_command_prints_the_tables_and_draws_the_maps(files, tmp_path, capsys):
    figure = tmp_path / "maps.png"
    command = ["compare", files[0], "--truth", files[1], "--subset", "0:110,5:120", "-o", figure]
    assert run([*map(str, command), "--methods", "wmm,svvbwmm"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert float(lines["Overall"].split()[-1]) > 99
    assert lines["ML"].split() == ["ML", "TM", "WMLC", "SVVB"]
    assert "fixed_looks='nominal'); L = " in lines["wmm"]
    # The truth's panel and the map's have the same colours in the same places.
    panels = np.array_split(np.asarray(Image.open(figure).convert("RGB")), 4, axis=1)
    assert np.mean(panels[1] == panels[3]) > 0.85 > np.mean(panels[0] == panels[3])
    assert run(list(map(str, command))) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_the_command_gives_json_and_a_figure_without_truth(files, tmp_path, capsys):
    options = ["--methods", "relaxed-wishart,svvbwmm", "--json", "-o", str(tmp_path / "maps.svg")]
    assert run(["compare", files[0], *options]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["looks_reference"] == "svvbwmm"
    assert found["methods"]["relaxed-wishart"]["scores"] is None
    assert [row["SVVB"] for row in found["looks"]] == pytest.approx(LOOKS, rel=0.05)
    assert "relaxed-wishart" in (tmp_path / "maps.svg").read_text()


def test_the_ablations_run_and_a_heavier_prior_leaves_fewer_classes(files, tmp_path, capsys):
    main = runpy.run_path(str(ROOT / "examples" / "ablations.py"))["main"]
    figure = tmp_path / "ablations.png"
    main([files[0], "--subset", "0:60,0:120", "--initial-classes", "10", "-o", str(figure)])
    counts = [int(line.split()[3]) for line in capsys.readouterr().out.splitlines()[:-1]]
    assert len(counts) == 12
    assert counts[0] > counts[3]
    assert Image.open(figure).width > 1000
