"""What the report states of a scene, of its place on the Earth, and of a fit."""

from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.classifiers.base import Classifier
from vbwmm_dask.classifiers.methods import method_of
from vbwmm_dask.geo.ground import is_placed, pixel_sides, to_map
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts


def scene_facts(scene: xr.DataArray, labels: LabelMap) -> dict[str, Any]:
    facts = {
        "Source": scene.attrs.get("source"),
        "Format": scene.attrs.get("format"),
        "Size": f"{scene.sizes['y']:,} rows × {scene.sizes['x']:,} columns",
        "Matrices": layout_of(scene).name,
    }
    if "time" in scene.coords:
        first, *later = date_texts(scene["time"].values)
        span = f"{len(later) + 1}, {first} to {later[-1]}" if later else first
        facts["Dates" if later else "Date"] = span
    return {name: value for name, value in facts.items() if value} | _place_facts(labels)


def fit_facts(model: Classifier) -> dict[str, Any]:
    return {
        "Method": method_of(model),
        "Components": model.n_components_,
        "Speckle filter": model.filter_,
        "Iterations": f"{model.n_iter_}, {'converged' if model.converged_ else 'not converged'}",
    } | {f"{kind.capitalize()} pixels": f"{n:,}" for kind, n in model.pixel_counts_.items()}


def pixel_metres(labels: LabelMap) -> tuple[float, float] | None:
    """The width and height of the middle pixel on the ground."""
    if not is_placed(labels.georef):
        return None
    rows, cols = np.array([labels.shape]).T / 2
    width, height = (float(np.linalg.norm(s)) for s in pixel_sides(labels.georef, cols, rows))
    return (width, height) if np.isfinite(width * height) else None


def _place_facts(labels: LabelMap) -> dict[str, str]:
    import pyproj

    georef = labels.georef
    if georef.crs is None:
        return {"CRS": "none"}
    crs = pyproj.CRS.from_wkt(georef.crs.to_wkt())
    facts = {"CRS": ", ".join(filter(None, [":".join(crs.to_authority() or ()), crs.name]))}
    if georef.transform is None:
        facts["CRS"] += f", by {len(georef.gcps)} control points"
    if (metres := pixel_metres(labels)) is None:
        return facts
    x, y = to_map(georef, *np.meshgrid(*(np.linspace(0, n, 9) for n in labels.shape[::-1])))
    names, form = (("longitude", "latitude"), ".5f") if crs.is_geographic else ("xy", ",.0f")
    spans = (
        f"{n} {v.min():{form}} to {v.max():{form}}" for n, v in zip(names, (x, y), strict=True)
    )
    size = " × ".join(f"{side:.3g}" if max(metres) < 999 else f"{side:,.0f}" for side in metres)
    if crs.is_geographic and georef.transform is not None and georef.is_upright:
        size = f"{abs(georef.transform.a):.3g}° × {abs(georef.transform.e):.3g}°, about {size}"
    return facts | {"Extent": "; ".join(spans), "Pixel size": f"{size} m"}
