"""A fitted model as JSON. It holds the scores' coefficients, so labels never change on reading."""

import os
import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from vbwmm_dask.classifiers.fitted import FitHistory, Fitted, SceneFacts
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import BASES, MAX_DIM, Layout
from vbwmm_dask.core.options import MAX_CLASSES, checked_whole
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath, write_bytes
from vbwmm_dask.io.storage.documents import (
    document_bytes,
    groups_in,
    numbers_in,
    read_document,
    reporting_damage,
)
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.features.quality_mask import Powers, QualityMask
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import MAX_RADIUS, MAX_SWEEPS, Rule
from vbwmm_dask.model.classes import Classes, Signatures
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.search.nesting import nested_levels

FORMAT_VERSION = 3
_TINY = float(np.finfo(float).tiny)
_LARGEST = float(np.finfo(np.float32).max)
# Format 1 has one number for a scene's looks. Those of its covers lie about this far around it.
_SPREAD = 1.35

Section = dict[str, Any]


def write_model(
    path: StrPath,
    overwrite: bool,
    estimator: str,
    params: dict[str, Any],
    fitted: Fitted,
    storage_options: StorageOptions = None,
) -> None:
    recipe, rule = fitted.recipe, fitted.rule
    facts = asdict(fitted.scene)
    if not facts["directions"]:
        del facts["directions"]
    content = {
        "estimator": estimator,
        "options": params,
        "scene": {"layout": asdict(recipe.source_layout)} | facts,
        "features": {
            "layout": asdict(recipe.layout),
            "scale": fitted.scale,
            "filter": str(recipe.filter),
            "filter_looks": recipe.filter.looks,
            "similarity_radius": recipe.similarity_radius,
            "screen": recipe.quality_mask and _mask_section(recipe.quality_mask),
        },
        "classes": _columns(fitted.classes),
        "components": _columns(fitted.components)
        | {"owners": fitted.assignments, "levels": fitted.levels},
        "rule": _coefficients_section(rule.coefficients)
        | {"neighbourhood": rule.prior and asdict(rule.prior), "sweeps": rule.sweeps},
        "history": asdict(fitted.history),
    }
    # A reader of format 2 would ignore these, and give another map. It may have the rest.
    is_newer = fitted.scene.directions or (rule.prior and rule.prior.keeps_lines)
    version = FORMAT_VERSION if is_newer else 2
    write_bytes(path, document_bytes("model", version, content), overwrite, storage_options)


def _mask_section(mask: QualityMask) -> dict[str, Any]:
    return {"stand_ins" if key == "imputed" else key: value for key, value in vars(mask).items()}


def _columns(classes: Classes) -> dict[str, Any]:
    """A file has signatures as (class, date, ...), and none for a single image."""
    keys = "counts", "means", "looks", "looks_interval", "texture", "names", "colours"
    columns = {key: getattr(classes, key) for key in keys}
    if (dated := classes.signatures) is None:
        return columns
    return columns | {
        "dated_means": np.nan_to_num(dated.means).swapaxes(0, 1),  # JSON has no NaN.
        "dates": classes.dates,
        "dated_counts": dated.counts.T,
        "dated_looks": dated.looks.T,
        "dated_texture": None if dated.texture is None else dated.texture.T,
    }


def _coefficients_section(used: Coefficients) -> dict[str, Any]:
    """A file has no date axis for a single image."""
    dates = slice(None) if len(used.linear) > 1 else 0
    tail = None if used.tail is None else used.tail[dates]
    return {
        "linear": used.linear[dates],
        "tail": tail,
        "offset": used.offset,
        "mechanisms": used.mechanisms,
    }


def read_model(
    path: StrPath, estimators: Sequence[Any], storage_options: StorageOptions = None
) -> Any:
    """The fitted estimator in a file, which must be one of `estimators`."""
    document = read_document(path, "model", FORMAT_VERSION, storage_options)
    path = without_secrets(os.fspath(path))
    for estimator in estimators:
        if document.get("estimator") == estimator.__name__:
            with reporting_damage(path):
                return estimator._restored(dict(document["options"]), _fitted(document), path)
    raise InputError(
        f"{path} holds a model of type {document.get('estimator')!r}, not "
        f"{' or '.join(e.__name__ for e in estimators)}. Open it with vbwmm_dask.load."
    )


def _fitted(document: dict[str, Any]) -> Fitted:
    scene, features, run = document["scene"], document["features"], document["history"]
    source, layout = _layout(scene["layout"]), _layout(features["layout"])
    scale = float(numbers_in(features, "scale", low=1e-30))
    filter_looks = float(numbers_in(features, "filter_looks", low=1e-30))
    recipe = Recipe(
        source,
        layout,
        plane_change(source, layout) / scale,
        replace(Filter.parse(features["filter"]), looks=filter_looks),
        _whole(features, "similarity_radius", 0, MAX_RADIUS),
        _quality_mask(features.get("screen"), source, scale),
    )
    classes = _classes(document["classes"], layout)
    if document["format_version"] == 1:
        components, assignments, levels = classes, None, nested_levels(classes)
    else:
        section = document["components"]
        components = _classes(section, layout)
        n = len(components)
        if classes.dates != components.dates:
            raise ValueError("its classes and components differ in their dates")
        assignments = tuple(groups_in(section, "owners", [len(classes)], n)[0].tolist())
        levels = groups_in(section, "levels", range(1, n + 1), n)
    rule = replace(_rule(document["rule"], components), assignments=assignments)
    bounds = (numbers_in(run, key, -1).tolist() for key in ("lower_bounds", "sample_bounds"))
    history = FitHistory(_whole(run, "n_iter"), bool(run["converged"]), *map(tuple, bounds))
    facts = _scene_facts(scene, len(classes.dates or ()))
    return Fitted(recipe, scale, rule, classes, components, levels, history, facts)


def _scene_facts(section: Section, n_dates: int) -> SceneFacts:
    looks = float(numbers_in(section, "input_looks", low=_TINY))
    section = {"multilook": [1, 1], "looks_range": [looks / _SPREAD, looks * _SPREAD], **section}
    rows, cols = (checked_whole("multilook", n, 1) for n in section["multilook"])
    low, high = numbers_in(section, "looks_range", 2, low=0).tolist()
    valid, masked, repaired = (_whole(section, f"n_{k}") for k in ("valid", "masked", "repaired"))
    channels = tuple(map(str, section["channels"]))
    stated = _texts(section, "directions", n_dates, "(ascending|descending)?")
    seen = (rows, cols), (low, high), () if stated is None else tuple(stated)
    return SceneFacts(channels, looks, valid, masked, repaired, *seen)


def _quality_mask(section: Section | None, source: Layout, scale: float) -> QualityMask | None:
    if section is None:
        return None

    # The scale is a median power too.
    typical = float(numbers_in(section, "typical", low=scale / 100, high=scale * 100))

    def powers(key: str, values: Any) -> Powers:
        found = numbers_in({key: values}, key, source.dim, low=-_LARGEST, high=_LARGEST)
        return tuple(found.tolist())

    has_floors = bool(section["floors"])
    return QualityMask(
        typical,
        float(numbers_in(section, "cap", low=typical, high=_LARGEST)),
        tuple(powers("fills", value) for value in section["fills"]),
        bool(section["masks_flat"]),
        tuple(powers("plateaus", value) for value in section["plateaus"]),
        powers("floors", section["floors"]) if has_floors else (),
        powers("stand_ins", section["stand_ins"]) if has_floors else (),
        bool(section["keeps_blank"]),
    )


def _classes(section: Section, layout: Layout) -> Classes:
    counts = numbers_in(section, "counts", -1, low=0)
    n = len(counts)
    if not 1 <= n <= MAX_CLASSES:
        raise ValueError(f"it has {n} classes")
    means = numbers_in(section, "means", n, layout.n_planes)
    _check_powers("means", means, layout)
    classes = Classes(
        layout,
        counts,
        means,
        numbers_in(section, "looks", n, low=_TINY),
        _optional(section, "looks_interval", n, 2),
        _optional(section, "texture", n),
        _texts(section, "names", n, r".*\S.*"),
        _texts(section, "colours", n, r"#[0-9a-f]{6}"),
    )
    return classes if section.get("dates") is None else _with_signatures(classes, section)


def _with_signatures(classes: Classes, section: Section) -> Classes:
    dates, layout = tuple(section["dates"]), classes.layout
    if dates != tuple(map(str, range(len(dates)))):
        _texts(section, "dates", len(dates), r"\d{4}-\d\d-\d\d(T[\d:]{8})?")
        np.array(dates, "M8[s]")  # This raises a ValueError for a day that does not exist.
    shape = len(classes), len(dates)
    means = numbers_in(section, "dated_means", *shape, layout.n_planes)
    is_known = np.abs(means).max(axis=2) > 0
    _check_powers("dated_means", means[is_known], layout)
    dated = Signatures(
        numbers_in(section, "dated_counts", *shape, low=0).T,
        np.where(is_known[..., None], means, np.nan).swapaxes(0, 1),
        numbers_in(section, "dated_looks", *shape, low=_TINY).T,
        None if classes.texture is None else numbers_in(section, "dated_texture", *shape, low=0).T,
    )
    return replace(classes, dates=dates, signatures=dated)


def _rule(section: dict[str, Any], components: Classes) -> Rule:
    rows = (len(components.dates), len(components)) if components.dates else (len(components),)
    linear = numbers_in(section, "linear", *rows, components.layout.n_planes + 2)
    offset = None if section.get("offset") is None else numbers_in(section, "offset", rows[-1])
    prior = None
    if (window := section["neighbourhood"]) is not None:
        alpha0 = float(numbers_in(window, "alpha0", low=1e-6, high=1e6))
        keeps_lines = bool(window.get("keeps_lines"))
        prior = Neighbourhood(_whole(window, "radius", 1, MAX_RADIUS), alpha0, keeps_lines)
    if (tail := _optional(section, "tail", *rows)) is not None:
        tail = np.array(tail, ndmin=2)
    mechanisms = mechanisms_in(section, components.layout, rows[-1])
    coefficients = Coefficients(np.array(linear, ndmin=3), tail, offset, mechanisms)
    return Rule(coefficients, prior, _whole(section, "sweeps", 0, MAX_SWEEPS))


def mechanisms_in(section: dict[str, Any], layout: Layout, count: int) -> np.ndarray | None:
    """The Freeman-Durden mechanism of each component, if the method keeps pixels in theirs."""
    if section.get("mechanisms") is None:
        return None
    if not layout.has_phase or layout.dim < 3 or {*section["mechanisms"]} - {0, 1, 2}:
        raise ValueError("its scattering mechanisms are impossible")
    return numbers_in(section, "mechanisms", count).astype(int)


def _layout(section: dict[str, Any]) -> Layout:
    if section["basis"] not in BASES:
        raise ValueError(f"the basis {section['basis']!r} is unknown")
    return Layout(section["basis"], _whole(section, "dim", 1, MAX_DIM))


def _whole(section: Section, key: str, low: int = 0, high: float = np.inf) -> int:
    return checked_whole(key, section[key], low, high)


def _check_powers(key: str, means: np.ndarray, layout: Layout) -> None:
    numbers_in({key: means[:, layout.diagonal]}, key, -1, -1, low=1e-60)


def _texts(section: Section, key: str, count: int, pattern: str) -> np.ndarray | None:
    if (texts := section.get(key)) is None:
        return None
    if len(texts) != count or not all(re.fullmatch(pattern, text, re.DOTALL) for text in texts):
        raise ValueError(f"{key} has the wrong length or an impossible value")
    return np.array(texts, object)


def _optional(section: Section, key: str, *shape: int) -> np.ndarray | None:
    return None if section[key] is None else numbers_in(section, key, *shape, low=0)
