"""Where each stored band goes in a scene's matrices."""

from dataclasses import dataclass
from typing import Literal

from vbwmm_dask.core.layout import Layout

Scale = Literal["power", "db", "amplitude"]
SCALES: tuple[Scale, ...] = ("power", "db", "amplitude")
Part = Literal["whole", "real", "imag", "modulus", "phase"]


@dataclass(frozen=True)
class Term:
    """One band's contribution to the matrices.

    Converted from `scale` to power and multiplied by `weight`, it is this `part` of the element
    (row, col). In a single-look recipe it is added to component `row` of the scattering vector
    instead, and a modulus is always followed by its phase.
    """

    band: str
    row: int
    col: int
    part: Part = "whole"
    weight: float = 1.0
    scale: Scale | None = None


@dataclass(frozen=True)
class PlaneRecipe:
    """How to compute the planes of a `layout` from stored bands: a term for each band used."""

    layout: Layout
    terms: tuple[Term, ...]
    channels: tuple[str, ...] = ()
    single_look: bool = False
    # Whether a cross-polarised intensity of 0 is data even where 0 is the product's fill.
    keeps_weak_zeros: bool = True
    # Warnings about this choice of bands. Each follows the file's name.
    remarks: tuple[str, ...] = ()

    @property
    def bands(self) -> list[str]:
        return [term.band for term in self.terms]
