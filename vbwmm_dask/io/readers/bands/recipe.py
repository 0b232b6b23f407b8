"""Where each stored band goes in a scene's matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from vbwmm_dask.core.layout import Layout

Scale = Literal["power", "db", "amplitude"]
SCALES: tuple[Scale, ...] = ("power", "db", "amplitude")
Part = Literal["whole", "real", "imag", "modulus", "phase"]


@dataclass(frozen=True)
class Term:
    """A band, as power and times `weight`, is this part of element (row, col).

    In a single-look recipe it adds to component `row` of the scattering vector instead, and a
    modulus comes just before its phase.
    """

    band: str
    row: int
    col: int
    part: Part = "whole"
    weight: float = 1.0
    scale: Scale | None = None


@dataclass(frozen=True)
class PlaneRecipe:
    layout: Layout
    terms: tuple[Term, ...]
    channels: tuple[str, ...] = ()
    single_look: bool = False
    # Whether a cross-polarised intensity of 0 is data even where 0 is the product's fill.
    keeps_weak_zeros: bool = True
    # What the user should know of this choice. Each completes "The file ...".
    remarks: tuple[str, ...] = ()

    @property
    def bands(self) -> list[str]:
        return [term.band for term in self.terms]
