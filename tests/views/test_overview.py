"""The report's pictures and counts come from the map's own pass."""

import json

import numpy as np
import pytest
from scipy.ndimage import maximum_filter, minimum_filter

import vbwmm_dask as vb
from vbwmm_dask.classifiers import prediction
from vbwmm_dask.core.progress import reporting
from vbwmm_dask.io.storage.journal import resumable
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.writers.dispatch import write_counted_map
from vbwmm_dask.io.writers.output import Output
from vbwmm_dask.views import decimation
from vbwmm_dask.views.pictures import scene_pictures
from vbwmm_dask.views.report import Report


@pytest.fixture
def classified(monkeypatch):
    """The origins of the blocks that were classified."""
    origins, outputs = [], prediction.block_outputs
    monkeypatch.setattr(
        prediction, "block_outputs", lambda b, *a: origins.append(b.origin) or outputs(b, *a)
    )
    monkeypatch.setattr(decimation, "MAX_SIDE", 30)
    return origins


def written(model, scene, path, **options):
    result = model._predicted(scene, {}, probability=True, for_report=True)
    overview = Report(model, scene, LabelMap.of(result), result).overview
    _, areas = write_counted_map(result, Output(str(path), True), overview=overview, **options)
    return overview.maps(areas), overview.pictures()


def assert_is_of(overview, model, scene, labels):
    components = model.predict_components(scene).values
    for small, expected in zip(overview[0], (labels, components), strict=True):
        np.testing.assert_array_equal(small.pixels[0], expected[::5, ::5])
        np.testing.assert_allclose(small.sizes[0], np.bincount(expected.flat, minlength=256) / 100)
    found, expected = (np.array(p[0].image, int) for p in (overview[1], scene_pictures(scene)))
    np.testing.assert_allclose(found, expected, atol=1)


@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc"])
def test_a_map_and_its_overview_take_one_pass(model, scene, classified, tmp_path, suffix):
    model, scene = model.cut(2), scene.chunk(y=(33, 63), x=47)
    overview = written(model, scene, path := tmp_path / f"map.{suffix}", min_pixels=30)
    assert len(classified) == len(set(classified)) == 6
    assert_is_of(overview, model, scene, LabelMap.of(path).data.compute())


def test_saved_blocks_bring_their_part_of_the_overview(model, scene, classified, tmp_path):
    scene = scene.chunk(y=24, x=32)
    failing = reporting("write", lambda step: step.parts == (15, 16) and {}["stop"])
    with pytest.raises(KeyError), resumable(tmp_path / "state", None), failing:
        written(model, scene, tmp_path / "map.tif")
    classified.clear()
    with resumable(tmp_path / "state", None):
        overview = written(model, scene, tmp_path / "map.tif")
    assert len(classified) < 12
    assert_is_of(overview, model, scene, model.predict(scene).values)


def test_a_map_that_the_report_predicts_is_the_models_without_a_guess(
    model, scene, tmp_path, monkeypatch
):
    """On one date of a series, classes can look so alike that the guess fails."""
    monkeypatch.setattr("vbwmm_dask.views.report.is_made_by", lambda *_: False)
    vb.write_report(tmp_path / "report.html", model, scene)
    assert 'id="save"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_pins_of_a_shrunk_map_lie_inside_every_class(model, scene, classified, tmp_path):
    scene = scene.chunk(y=48, x=47)
    vb.write_report(tmp_path / "report.html", model, scene)
    assert len(classified) == len(set(classified))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    data = json.JSONDecoder().raw_decode(page[page.index('{"aspect"') :])[0]
    rows, cols = np.array(data["places"], int)[: model.n_classes_].T
    assert data["step"] == 5
    labels = model.predict(scene).values
    assert sorted(labels[rows, cols]) == list(range(1, model.n_classes_ + 1))
    is_inner = minimum_filter(labels, 5) == maximum_filter(labels, 5)
    assert is_inner[rows, cols].all()
