"""`vbwmm info`."""

import math
import re
from typing import Any

from vbwmm_dask.cli.messages import json_text, show, table
from vbwmm_dask.cli.options import JSON, SceneOptions
from vbwmm_dask.cli.summary import mosaic_lines

_KINDS = {"T": "coherency", "C": "covariance", "I": "intensities only"}


def info(*, as_json: bool = JSON, source: SceneOptions) -> None:
    """Show a scene's format, size, dates, CRS, looks and invalid pixels."""
    (scene,) = source.open()

    from vbwmm_dask.analysis.info import scene_info

    facts = scene_info(scene)
    show(json_text(facts) if as_json else mosaic_lines(scene) + table(_rows(facts), left=2))


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    channels = f" of {', '.join(facts['channels'])}" if facts["channels"] else ""
    nominal = f"; nominally {facts['nominal_looks']:g}" if facts["nominal_looks"] else ""
    examined = f"{'a sample of' if facts['sampled'] else 'all'} {facts['n_examined']:,} pixels"
    return [
        ("Format", str(facts["format"])),
        ("Size", f"{facts['shape'][0]:,} rows, {facts['shape'][1]:,} columns"),
        ("Matrix", f"{facts['matrix']} ({_KINDS[facts['matrix'][0]]}){channels}"),
        *([("Dates", _dates(facts["dates"]))] if facts["dates"] else []),
        ("CRS", _short_crs(facts["crs"])),
        ("Position", _position(facts)),
        ("Looks", f"about {facts['looks']:.1f}{nominal}"),
        ("Filter", f"{facts['automatic_filter']} (automatic choice)"),
        ("Invalid", f"{facts['invalid_share']:.2%} of the pixels"),
        ("Masked", f"{facts['masked_share']:.2%} of the pixels, with fill and extreme values"),
        ("Indefinite", f"{facts['indefinite_share']:.2%} of the valid pixels"),
        ("Singular", f"{facts['singular_share']:.2%} of the valid pixels"),
        ("Shares from", examined),
    ]


def _dates(dates: tuple[str, ...]) -> str:
    return ", ".join(dates) if len(dates) < 4 else f"{len(dates)}, from {dates[0]} to {dates[-1]}"


def _short_crs(crs: str | None) -> str:
    name_in_wkt = re.match(r'\w+\["([^"]+)"', crs or "")
    return name_in_wkt[1] if name_in_wkt else crs or "none"


def _position(facts: dict[str, Any]) -> str:
    if facts["transform"]:
        a, b, x, d, e, y = facts["transform"]
        return f"pixels of {math.hypot(a, d):.6g} by {math.hypot(b, e):.6g} from {x:.10g}, {y:.10g}"
    return f"{facts['n_gcps']:,} ground control points" if facts["n_gcps"] else "none"
