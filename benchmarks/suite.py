"""The labelled cases on which the class search is judged, in two suites."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import vbwmm_dask as vb
from vbwmm_dask.maps.scene_labels import labels_for


@dataclass(frozen=True)
class Case:
    """With `dual`, quad-pol matrices are reduced to the intensities of VV and VH."""

    scene: str
    truth: str
    n_covers: int
    sensor: str
    subset: str | None = None
    dual: bool = False


_FLEVOLAND = "flevoland/T3", "flevoland/Label_Flevoland_15cls.mat"
_SAN_FRANCISCO = "san-francisco", "san-francisco/SF-AIRSAR-label2d.png", 5, "AIRSAR"
_CROPS = "radarsat-crops/truth.png", 4, "RADARSAT-2"
_FLOODS = "sentinel1-floods/{}.tif", "sentinel1-floods/{}-truth.png"
_LAND = "sentinel1-land/"
FIRST_SUITE = {
    "crop": Case(*_FLEVOLAND, 8, "AIRSAR", subset="240:623,175:456"),
    "flevoland": Case(*_FLEVOLAND, 15, "AIRSAR"),
    "sf": Case(*_SAN_FRANCISCO),
    "alos": Case("alos-geocoded", "alos-geocoded/truth.png", 4, "ALOS"),
    "june": Case("radarsat-crops/20160609", *_CROPS),
    "july": Case("radarsat-crops/20160703", *_CROPS),
    "flevoland-dual": Case(*_FLEVOLAND, 15, "AIRSAR", dual=True),
    "sf-dual": Case(*_SAN_FRANCISCO, dual=True),
    "july-dual": Case("radarsat-crops/20160703", *_CROPS, dual=True),
    "india": Case(*(path.format("india") for path in _FLOODS), 2, "Sentinel-1"),
    "spain": Case(*(path.format("spain") for path in _FLOODS), 2, "Sentinel-1"),
}
INTENSITY_SUITE = {
    "bolivia": Case("water/bolivia.tif", "water/bolivia-truth.png", 2, "Sentinel-1"),
    "plain": Case("water/plain.tif", "water/plain-truth.png", 2, "Sentinel-1"),
    "coast": Case("water/coast.tif", "water/coast-truth.png", 2, "KOMPSAT-5"),
    "hills": Case("water/hills.tif", "water/hills-truth.png", 2, "KOMPSAT-5"),
    "shore": Case(_LAND + "shore.tif", _LAND + "shore-truth.png", 4, "Sentinel-1"),
    "flanders": Case(_LAND + "flanders", _LAND + "flanders-truth.png", 5, "Sentinel-1"),
    "rice": Case(_LAND + "rice", _LAND + "rice-truth.png", 2, "Sentinel-1"),
    "series": Case("sentinel1-series", "sentinel1-series/truth.png", 6, "Sentinel-1"),
}
CASES = FIRST_SUITE | INTENSITY_SUITE


def load(data: Path, name: str) -> tuple[xr.DataArray, np.ndarray]:
    """A case's scene, in memory, and its truth: 0 where there is no label."""
    case = CASES[name]
    scene = vb.open_scene(data / case.scene, subset=case.subset).compute()
    truth = labels_for(scene, data / case.truth, case.subset).compute()
    return (two_intensities(scene) if case.dual else scene), truth


def two_intensities(scene: xr.DataArray) -> xr.DataArray:
    """VV and VH, from coherency matrices."""
    t = scene.values.real
    bands = {"VV": (t[..., 0, 0] + t[..., 1, 1]) / 2 - t[..., 0, 1], "VH": t[..., 2, 2] / 2}
    floored = {name: (scene.dims[:-2], np.maximum(band, 1e-9)) for name, band in bands.items()}
    return vb.open_scene(xr.Dataset(floored)).compute()


def scores_of(scene: xr.DataArray, truth: np.ndarray, n_covers: int, **options) -> list[float]:
    """Of one fit: its accuracy when cut to `n_covers`, then its own accuracy, purity and count."""
    return model_scores(vb.VBWMM(**options).fit(scene), scene, truth, n_covers)


def model_scores(
    model: vb.VBWMM, scene: xr.DataArray, truth: np.ndarray, n_covers: int
) -> list[float]:
    cut, own = (vb.evaluate(level.predict(scene), truth) for level in (model.cut(n_covers), model))
    return [100 * cut.accuracy, 100 * own.accuracy, 100 * own.purity, model.n_classes_]


def cover_scores(labels: np.ndarray, truth: np.ndarray) -> list[float]:
    """Cover recall, purity and the count. Each class is named after its majority.

    Cover recall is the share of a cover that gets its own name, as a mean over the covers.
    """
    scores = vb.evaluate(labels, truth)
    table = scores.confusion
    named = np.bincount(table.argmax(axis=0), table.max(axis=0), len(table))
    sizes = [np.count_nonzero(truth == cover) for cover in scores.classes]
    return [100 * np.mean(named / sizes), 100 * scores.purity, scores.n_clusters]
