"""What a command says of a fitted model and its map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vbwmm_dask.cli.messages import counted, one_line, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from vbwmm_dask.classifiers.base import Classifier


def facts_of(model: Classifier) -> dict[str, Any]:
    """For `--json`. Item k of a list of classes belongs to label k + 1."""
    return {
        "n_classes": model.n_classes_,
        "looks": model.looks_,
        "looks_interval": model.looks_interval_,
        "texture": model.texture_,
        "shares": model.shares_,
        "n_iter": model.n_iter_,
        "converged": model.converged_,
        "lower_bounds": model.lower_bounds_,
        "filter": model.filter_,
        "dates": model.dates_,
        "pixels": model.pixel_counts_,
        "parameters": model.get_params(),
    }


def summary_of(model: Classifier) -> str:
    """One line. The fit's other figures are in `--json` and in the report."""
    valid, masked = (model.pixel_counts_[kind] for kind in ("valid", "masked"))
    text = f"{counted(model.n_classes_, 'class', 'classes')}."
    if masked:
        text += f" No data in {masked:,} of {valid + masked:,} pixels."
    if not model.converged_:
        iterations = counted(model.n_iter_, "iteration", "iterations")
        text += f" The fit stopped after {iterations}, before it converged."
    return text


def mosaic_lines(*scenes: xr.DataArray) -> str:
    """What was joined or padded, to go before a summary."""
    return "".join(f"{scene.attrs['mosaic']}\n" for scene in scenes if "mosaic" in scene.attrs)


def area_records(areas: pd.DataFrame) -> dict[str, Any]:
    """For `--json`: an item for each class, or for each date and class, and its no data."""
    records = _with_date_texts(areas).to_dict("records")
    unseen = {"no_data": [row for row in records if not row["label"]]} if "time" in areas else {}
    return {"classes": [row for row in records if row["label"]]} | unseen


def area_lines(areas: pd.DataFrame) -> str:
    """A line for each class; or for each date, with a column for each class."""
    from vbwmm_dask.maps.areas import hectares_text

    names, sizes = areas["name"].map(one_line), {"Pixels": areas["pixels"].map("{:,}".format)}
    if areas["hectares"].notna().all():
        sizes["Hectares"] = areas["hectares"].map(hectares_text)
    if "time" not in areas:
        rows = zip(areas["label"], names, *sizes.values(), strict=True)
        return table([("Label", "Name", *sizes), *rows], left=2)
    unit, count = [*sizes][-1], areas["label"].nunique()
    dates = _with_date_texts(areas)["time"].to_numpy()[::count]
    lines = zip(dates, *sizes[unit].to_numpy().reshape(-1, count).T, strict=True)
    return table([(unit, *names[:count]), *lines], left=1)


def _with_date_texts(areas: pd.DataFrame) -> pd.DataFrame:
    from vbwmm_dask.io.tables.label_map import date_texts

    is_dated = "time" in areas and areas["time"].dtype.kind == "M"
    return areas.assign(time=date_texts(areas["time"].to_numpy())) if is_dated else areas
