"""Where each stored band goes in a scene's matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from vbwmm_dask.core.layout import Layout

Scale = Literal["power", "db", "amplitude"]
SCALES: tuple[Scale, ...] = ("power", "db", "amplitude")
Part = Literal["whole", "real", "imag"]


@dataclass(frozen=True)
class Term:
    """A band, times `weight`, is this part of element (row, col).

    In a single-look recipe it adds to component `row` of the scattering vector instead.
    """

    band: str
    row: int
    col: int
    part: Part = "whole"
    weight: float = 1.0


@dataclass(frozen=True)
class PlaneRecipe:
    layout: Layout
    terms: tuple[Term, ...]
    channels: tuple[str, ...] = ()
    single_look: bool = False
    scale: Scale = "power"
    """The scale that the band names declare, as `Sigma0_VV_db` does."""

    @property
    def bands(self) -> list[str]:
        return [term.band for term in self.terms]
