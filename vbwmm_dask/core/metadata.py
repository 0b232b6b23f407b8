"""What a scene states about itself, apart from its pixels and their georeferencing."""

from dataclasses import dataclass

from vbwmm_dask.core.layout import Layout


@dataclass(frozen=True)
class Metadata:
    """The attributes of an opened scene, as the layers below xarray take them.

    Attributes
    ----------
    layout
        The basis and size of the matrices.
    source
        The paths that the scene was opened from, if any.
    channels
        The polarisations, if the scene names them.
    dates
        One for each date: ISO dates if the scene states them, and else numbers from 0.
    scale_stated, basis_guessed
        Whether the product or the user said power, dB or amplitude; and whether the basis is
        only the default.
    multilook
        The rows and columns of the product that one pixel averages.
    aoi_share
        The share of the pixels that lie inside the area of interest; 1 without one.
    keeps_slices
        Whether the user asked that the slices of a pass stay separate dates.
    directions
        For each date of the scene as it was opened: "ascending", "descending", or "" if unknown.
    """

    layout: Layout
    source: str | None = None
    channels: tuple[str, ...] = ()
    dates: tuple[str, ...] = ("0",)
    scale_stated: bool = False
    basis_guessed: bool = False
    multilook: tuple[int, int] = (1, 1)
    aoi_share: float = 1.0
    keeps_slices: bool = False
    directions: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """For the start of a message."""
        return self.source or "The scene"
