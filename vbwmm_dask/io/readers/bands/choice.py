"""Choose a product's scene: its bands, their scale, its masks and its dates."""

from dataclasses import replace
from math import radians
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.io.readers.bands.assembly import BandSource
from vbwmm_dask.io.readers.bands.band_names import Scale, role_of
from vbwmm_dask.io.readers.bands.band_sets import PlaneRecipe, Term, layout_named, recipe_for, some
from vbwmm_dask.io.readers.bands.product import Band, Mask, Options, Product

# SNAP writes this for a number that it does not know.
_UNKNOWN_LOOKS = 99999


def choose(product: Product, options: Options) -> tuple[BandSource, dict[str, Any]]:
    """The source of the first date of a product that `stacks.split` gave, and its attributes."""
    if options.frequency and not product.format.startswith("NISAR"):
        raise InputError(
            f"{product.origin} is not a NISAR product, and has no sub-bands. "
            "Leave out the frequency option."
        )
    if product.selection is not None:
        options = replace(options, bands=product.selection)
    origin, named = product.origin, layout_named(options.bands)
    recipe = recipe_for(product, options)
    for remark in recipe.remarks:
        warn(f"{origin} {remark}")
    for fault in filter(None, (product.bands[name].fault for name in recipe.bands)):
        raise InputError(fault)
    layout = recipe.layout
    is_unstated = product.lacks_basis and layout.has_phase and not named
    basis = options.basis if is_unstated else layout.basis
    if options.basis not in (None, basis):
        raise InputError(
            f"{origin} is in the {basis} basis, not {options.basis}. "
            "Leave out the basis option, which names a basis and does not convert."
        )
    terms = _scaled(recipe, options.scale, origin)
    if basis == "intensity":
        terms = tuple(term for term in terms if term.row == term.col)
    # The names of matrix elements do not tell their polarisations.
    are_elements = role_of(recipe.bands[0]).key[1:] == "11" or (named and not recipe.channels)
    takes_product_channels = are_elements and len(product.channels) == layout.dim
    channels = product.channels if takes_product_channels else recipe.channels if basis else ()
    layout = Layout(basis or layout.basis, layout.dim)
    recipe = replace(recipe, layout=layout, terms=terms, channels=channels)

    bands = [_coded(product, recipe, term, options) for term in terms]
    product.check_sizes(recipe.bands)
    looks = 1 if recipe.single_look else product.nominal_looks or 0
    attrs = {
        "basis": basis,
        "basis_guessed": int(not basis),
        "channels": " ".join(channels),
        "format": product.format,
        "nominal_looks": looks if 1 <= looks < _UNKNOWN_LOOKS else None,
        "scale_stated": int(all(term.scale for term in terms if term.row == term.col)),
    }
    source = BandSource(recipe, (*bands, *product.masks, *_named_masks(product, recipe)))
    return source, {key: value for key, value in attrs.items() if value}


def _coded(product: Product, recipe: PlaneRecipe, term: Term, options: Options) -> Band:
    """The band with the user's no-data value and scaling, and any phase scaled to radians."""
    band, origin = product.bands[term.band], product.origin
    coding = band.coding
    fills = {float(v) for v in (*coding.fills, options.nodata) if v is not None and not np.isnan(v)}
    if _zero_is_data(recipe, term, options):
        coding = replace(coding, fills=tuple(sorted(fills - {0})))
    else:
        coding = replace(coding, fills=tuple(sorted(fills)), hides_zeros=False)
    stated = (coding.gain, coding.offset) if coding.applied == (1, 0) else coding.applied
    gain = stated[0] if options.scale_factor is None else options.scale_factor
    offset = stated[1] if options.add_offset is None else options.add_offset
    if not (gain and np.isfinite(gain + offset)):
        raise InputError(
            f"{origin} states the impossible scale factor {gain:g} and offset {offset:g} for "
            f"{term.band}. Correct them, or give the scale_factor and add_offset options."
        )
    if stated != (1, 0) and not np.allclose(stated, (gain, offset)):
        warn(
            f"{origin} states the scale factor {stated[0]:g} and the offset {stated[1]:g}, but is "
            f"read with {gain:g} and {offset:g}. Leave those out, unless the product is wrong."
        )
    gain /= coding.applied[0]
    coding = replace(coding, gain=gain, offset=offset - gain * coding.applied[1])
    if term.part == "phase" and band.unit.lower().startswith("deg"):
        coding = replace(coding, gain=radians(coding.gain), offset=radians(coding.offset))
    return replace(band, coding=coding)


def _zero_is_data(recipe: PlaneRecipe, term: Term, options: Options) -> bool:
    """Whether 0 is a valid value of this term, even if the product's fill value is 0.

    It is for off-diagonal elements and single-look amplitudes. It is also for a cross-polarised
    intensity, which thermal noise removal clips to 0 over calm water.
    """
    if recipe.layout.has_phase:
        return term.part != "modulus" and (recipe.single_look or term.row != term.col)
    is_weak = term.row > 0 and bool(recipe.channels) and recipe.channels[term.row] in ("HV", "VH")
    return is_weak and options.nodata != 0 and term.scale != "db"


def _scaled(recipe: PlaneRecipe, scale: Scale | None, origin: object) -> tuple[Term, ...]:
    """The terms with the user's scale option applied.

    It overrides what the product states, with a warning. The exception is "power", which used to be
    the default: it does not override a scale in a band's name, as in Sigma0_VV_db.
    """
    stated = {term.scale for term in recipe.terms if term.row == term.col}
    if recipe.layout.has_phase and scale not in (None, "power") and stated != {scale}:
        raise InputError(
            f"{origin} holds {recipe.layout.name} matrices, and the scale '{scale}' applies only "
            "to intensities. Export the matrices as linear power, or pick the diagonal with the "
            "bands option."
        )
    if scale is None or recipe.layout.has_phase:
        return recipe.terms
    terms = []
    for term in recipe.terms:
        is_named = scale == "power" and term.scale and role_of(term.band).scale
        if term.scale not in (None, scale) and not is_named:
            warn(
                f"{origin} states that {term.band} holds {term.scale}, but it is read as {scale}. "
                "Leave out the scale option, unless the product is wrong."
            )
        terms.append(term if is_named else replace(term, scale=scale))
    return tuple(terms)


def _named_masks(product: Product, recipe: PlaneRecipe) -> list[Band]:
    """The bands whose names mark them as masks of a known meaning. Others get a warning."""
    masks, unused, shape = [], [], product.bands[recipe.bands[0]].shape
    for name, band in product.bands.items():
        if (role := role_of(name)).kind == "mask" and name not in recipe.bands:
            if role.good and band.shape == shape and not band.fault:
                masks.append(replace(band, mask=Mask(*role.good)))
            else:
                unused.append(name)
    if unused:
        warn(
            f"{product.origin} has the mask {some(unused)}, which was not applied: its meaning or "
            "its grid is unknown. Set the pixels that it rejects to NaN, if they must be left out."
        )
    return masks
