"""What band names mean. Every format shares these conventions."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import sqrt

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import MAX_DIM, Basis, Layout
from vbwmm_dask.io.readers.recipe import Part, PlaneRecipe, Scale, Term

SKIP = "-"
QUAD = {3: ("HH", "HV", "VV"), 4: ("HH", "HV", "VH", "VV")}
_POL = "[HV][HV]|[RL][HV]"
_ELEMENT = re.compile(r"([CT]|COVARIANCE_)([1-6])([1-6])(?:_+(REAL|IMAG|RE|IM))?([_. -].*)?")
_PRODUCT = re.compile(f"({_POL})({_POL})(?:_(REAL|IMAG))?")
_POL_WORD = re.compile(f"(?<![A-Z0-9])({_POL})(?![A-Z0-9])")
_NUMBERED = re.compile("[SI]([12][12])")
_NUMBERED_POLS = {"11": "HH", "12": "HV", "21": "VH", "22": "VV"}
_LAYOUT = re.compile("([CTI])([1-4])")
_BASES: dict[str, Basis] = {"C": "covariance", "T": "coherency", "I": "intensity"}
_PARTS: dict[str | None, Part] = {
    None: "whole",
    "REAL": "real",
    "RE": "real",
    "IMAG": "imag",
    "IM": "imag",
}

Names = Mapping[str, bool]
"""Band names in stored order, each with whether the band is complex."""


class _Unusable(Exception):
    """Bands that follow a convention but do not make one scene. Completes "The file ..."."""


def recipe_for(
    names: Names, origin: object, *, bands: Sequence[str] | None = None, reciprocal: bool = True
) -> PlaneRecipe:
    """Interpret a product's bands, after the user's `bands` have picked or renamed them."""
    try:
        if bands:
            return _apply_choice(names, bands, reciprocal)
        if recipe := _interpret(names, reciprocal):
            return recipe
        if not names:
            raise _Unusable("holds no images. Give a scene of matrix elements or intensities.")
        raise _Unusable(
            f"has {len(names)} band(s) whose names do not say what they hold ({_some(names)}). "
            "Name them in order with the bands option, such as 'VV,VH', or give the matrix type, "
            "such as 'T3' or 'C2'."
        )
    except _Unusable as problem:
        raise InputError(f"{origin} {problem}") from None


def is_element_name(name: str) -> bool:
    """Whether this is exactly a PolSARpro stem: T11, C12_real, s21 or I11."""
    match = _ELEMENT.fullmatch(name.upper())
    return bool((match and not match[5]) or _NUMBERED.fullmatch(name.upper()))


def is_known_name(name: str) -> bool:
    """Whether the name follows any of the conventions."""
    name = name.strip().upper()
    return bool(_ELEMENT.fullmatch(name) or _PRODUCT.fullmatch(name) or split_polarisation(name))


def split_polarisation(name: str) -> tuple[str, str] | None:
    """Split `Sigma0_VV_db` into VV and the pattern `SIGMA0_*_DB` that its siblings share."""
    name = name.strip().upper()
    if numbered := _NUMBERED.fullmatch(name):
        return _NUMBERED_POLS[numbered[1]], f"{name[0]}*"
    words = _POL_WORD.findall(name)
    return (words[0], _POL_WORD.sub("*", name)) if len(set(words)) == 1 else None


def family_of(name: str) -> str | None:
    """What the names of one scene's channels have in common, for a name that has a channel."""
    if _PRODUCT.fullmatch(name.upper()):
        return "**"
    split = split_polarisation(name)
    return re.sub("^[IQ]_", "", split[1]) if split else None


def channel_order(pols: Sequence[str]) -> tuple[str, ...]:
    """Lexicographic order, except that a pair has its co-polarised channel first."""
    ordered = sorted(set(pols))
    return ("VV", ordered[0]) if ordered in (["HV", "VV"], ["VH", "VV"]) else tuple(ordered)


def _some(names: Sequence[str] | Names) -> str:
    return ", ".join(list(names)[:9]) + (", ..." if len(names) > 9 else "")


def _interpret(names: Names, reciprocal: bool) -> PlaneRecipe | None:
    return (
        _elements(names)
        or _cross_products(names)
        or _scattering(names, reciprocal)
        or _intensities(names)
    )


def _apply_choice(names: Names, bands: Sequence[str], reciprocal: bool) -> PlaneRecipe:
    stored = {name.upper(): name for name in names}
    wanted = [band for band in bands if band != SKIP]
    if not wanted or len({band.upper() for band in wanted}) < len(wanted):
        raise _Unusable(f"cannot be read as bands {','.join(bands)}: name each band once.")
    if all(band.upper() in stored for band in bands):
        labels = {stored[band.upper()]: stored[band.upper()] for band in bands}
    elif len(bands) == 1 and (kind := _LAYOUT.fullmatch(bands[0].upper())):
        return _as_layout(names, Layout(_BASES[kind[1]], int(kind[2])), reciprocal)
    elif picked := _pick_polarisations(names, bands):
        labels = {name: name for name in picked}
    elif len(bands) == len(names):
        labels = {band: name for band, name in zip(bands, names, strict=True) if band != SKIP}
    else:
        raise _Unusable(
            f"has the bands {_some(names)}, but the bands option gives {_some(bands)}. Pick from "
            f"those names, or give one name for each of the {len(names)}, with '-' to skip one."
        )
    chosen = {label: names[name] for label, name in labels.items()}
    recipe = None if _only_diagonals(chosen) else _interpret(chosen, reciprocal)
    recipe = recipe or _plain_intensities(chosen)
    if unused := [label for label in chosen if label not in recipe.bands]:
        raise _Unusable(f"has no use for {_some(unused)} beside the other bands. Skip with '-'.")
    return replace(recipe, terms=tuple(replace(t, band=labels[t.band]) for t in recipe.terms))


def _pick_polarisations(names: Names, bands: Sequence[str]) -> list[str]:
    """Let `VV` pick `Sigma0_VV` or `VVVV`, rather than rename whichever band comes first."""
    found = defaultdict(list)
    for name in names:
        if split := split_polarisation(name):
            found[split[0]].append(name)
        elif (product := _PRODUCT.fullmatch(name.upper())) and product[1] == product[2]:
            found[product[1]].append(name)
    if all(band.upper() in found for band in bands):
        return [name for band in bands for name in found[band.upper()]]
    return []


def _as_layout(names: Names, layout: Layout, reciprocal: bool) -> PlaneRecipe:
    """Pick this kind of matrix among named bands, or take unnamed ones in PolSARpro's order."""
    same_letter = {
        name: is_complex
        for name, is_complex in names.items()
        if (match := _ELEMENT.fullmatch(name.upper())) and match[1][0] == layout.name[0]
    }
    if recipe := _interpret(same_letter or names, reciprocal):
        if recipe.layout != layout:
            raise _Unusable(
                f"holds {recipe.layout.name}, not {layout.name}. Leave out the bands option."
            )
        return recipe
    if not layout.has_phase and len(names) == layout.dim:
        return _plain_intensities(names)
    labels = layout.plane_names
    if any(names.values()):
        labels = [label.removesuffix("_real") for label in labels if not label.endswith("_imag")]
    if len(labels) != len(names):
        raise _Unusable(
            f"has {len(names)} band(s), but {layout.name} needs {len(labels)}. "
            "Give another matrix type, or one name for each band, in the bands option."
        )
    return _apply_choice(names, labels, reciprocal)


def _only_diagonals(names: Names) -> bool:
    matches = [_ELEMENT.fullmatch(name.upper()) for name in names]
    return all(match and match[2] == match[3] for match in matches)


def _one_group(groups: Mapping[str, list], is_plain: Callable[[str], bool]) -> str:
    """The only set of bands, or the one with undecorated names."""
    keys = [key for key in groups if is_plain(key)] or list(groups)
    if len(keys) > 1:
        raise _Unusable(
            f"holds several sets of bands ({_some(keys)}). List one set in the bands option."
        )
    return keys[0]


def _elements(names: Names) -> PlaneRecipe | None:
    """T11, T12_real, C12 (complex), T11_mst_02Dec2018, Covariance_11."""
    groups: dict[str, list[tuple[str, Term]]] = defaultdict(list)
    for name in names:
        if match := _ELEMENT.fullmatch(name.strip().upper()):
            term = Term(name, int(match[2]) - 1, int(match[3]) - 1, _PARTS[match[4]])
            groups[f"*{match[5] or ''}"].append((match[1][0], term))
    if not groups:
        return None
    found = groups[_one_group(groups, lambda key: key == "*")]
    by_letter = {letter: [term for kind, term in found if kind == letter] for letter in "TC"}
    letter = max(by_letter, key=lambda letter: len(by_letter[letter]))
    terms = by_letter[letter]
    dim = 1 + max(max(term.row, term.col) for term in terms)
    if dim > MAX_DIM:
        raise _Unusable(
            f"holds a {letter}{dim} matrix, and the largest supported is {MAX_DIM}x{MAX_DIM}. "
            f"List one pass's elements, {letter}11 to {letter}33, in the bands option."
        )
    layout = Layout(_BASES[letter], dim)
    complete = _complete(terms, names, layout, lambda row, col: f"{letter}{row + 1}{col + 1}")
    return PlaneRecipe(layout, complete, QUAD.get(dim, ()))


def _complete(
    terms: Sequence[Term], names: Names, layout: Layout, label: Callable[[int, int], str]
) -> tuple[Term, ...]:
    """One term for each plane or complex element, from the upper triangle where there is one."""
    stored = {(term.row, term.col, term.part): term for term in terms}
    chosen, missing = [], []
    for row, col, imaginary in layout.elements:
        if imaginary:
            continue
        whole = stored.get((row, col, "whole")) or stored.get((col, row, "whole"))
        if row == col:
            whole = whole or stored.get((row, col, "real"))
        if whole and (row == col or names[whole.band]):
            chosen.append(whole)
        elif row == col:
            missing.append(label(row, col))
        else:
            place = (col, row) if (row, col, "real") not in stored else (row, col)
            place = place if (*place, "real") in stored else (row, col)
            for part in (_PARTS["REAL"], _PARTS["IMAG"]):
                if term := stored.get((*place, part)):
                    chosen.append(term)
                else:
                    missing.append(f"{label(*place)}_{part}")
    if missing:
        remedy = "Restore what is missing."
        if len(chosen) == layout.dim and all(term.row == term.col for term in chosen):
            diagonal = ",".join(term.band for term in chosen)
            remedy = f"Restore what is missing, or use the intensities with bands '{diagonal}'."
        raise _Unusable(f"lacks {_some(missing)} of its {layout.name} matrix. {remedy}")
    return tuple(chosen)


def _cross_products(names: Names) -> PlaneRecipe | None:
    """HHHH, HHHV and so on, which leave the weight of the cross-polarised channel to us."""
    matches = {name: match for name in names if (match := _PRODUCT.fullmatch(name.upper()))}
    if not matches:
        return None
    channels = channel_order([pol for match in matches.values() for pol in match.group(1, 2)])
    _check_count(channels)
    has_phase = any(match[1] != match[2] for match in matches.values())
    weights = _weights(channels) if has_phase else [1.0] * len(channels)
    terms = []
    for name, match in matches.items():
        row, col = channels.index(match[1]), channels.index(match[2])
        terms.append(Term(name, row, col, _PARTS[match[3]], weights[row] * weights[col]))
    layout = Layout("covariance" if has_phase else "intensity", len(channels))
    complete = _complete(terms, names, layout, lambda row, col: channels[row] + channels[col])
    return PlaneRecipe(layout, complete, channels)


def _weights(channels: tuple[str, ...]) -> list[float]:
    if channels in (("HH", "HV", "VV"), ("HH", "VH", "VV")):
        return [1.0, sqrt(2), 1.0]
    return [1.0] * len(channels)


def _check_count(channels: Sequence[str]) -> None:
    if len(channels) > MAX_DIM:
        raise _Unusable(
            f"has {len(channels)} channels, and at most {MAX_DIM} are supported. "
            "Pick some with the bands option."
        )


def _scattering(names: Names, reciprocal: bool) -> PlaneRecipe | None:
    """Single-look amplitudes: complex HH or s11, or SNAP's pairs i_HH and q_HH."""
    groups: dict[str, list[tuple[str, Part, str]]] = defaultdict(list)
    for name, is_complex in names.items():
        if split := split_polarisation(name):
            pol, pattern = split
            if is_complex:
                groups[pattern].append((pol, "whole", name))
            elif pattern.startswith(("I_", "Q_")):
                groups[pattern[2:]].append((pol, "real" if pattern[0] == "I" else "imag", name))
    if not groups:
        return None
    pattern = _one_group(groups, lambda key: key in ("*", "S*"))
    found = groups[pattern]
    channels = channel_order([pol for pol, _, _ in found])
    _check_count(channels)
    for channel in channels:
        if {part for pol, part, _ in found if pol == channel} not in ({"whole"}, {"real", "imag"}):
            raise _Unusable(f"lacks the i or the q band of {channel}. Export both.")
    if pattern == "S*" and len(channels) == 3:
        missing = next(key for key, pol in _NUMBERED_POLS.items() if pol not in channels)
        raise _Unusable(f"lacks s{missing} of its S2 matrix. Restore what is missing.")
    places = dict(zip(channels, enumerate(_weights(channels)), strict=True))
    if reciprocal and channels == QUAD[4]:
        channels = QUAD[3]
        places = {"HH": (0, 1.0), "HV": (1, sqrt(0.5)), "VH": (1, sqrt(0.5)), "VV": (2, 1.0)}
    terms = [Term(name, places[pol][0], 0, part, places[pol][1]) for pol, part, name in found]
    return PlaneRecipe(
        Layout("covariance", len(channels)), tuple(terms), channels, single_look=True
    )


def _intensities(names: Names) -> PlaneRecipe | None:
    """Real bands named after a polarisation: vv, Gamma0_VH, Sigma0_VV_db, I11."""
    groups: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for name in names:
        if split := split_polarisation(name):
            groups[split[1]].append((split[0], name))
    if not groups:
        return None
    # SNAP keeps Sigma0_VV beside Sigma0_VV_db, and Intensity_VV beside Amplitude_VV.
    linear = {key: found for key, found in groups.items() if _scale_of(key) == "power"}
    pattern = _one_group(linear or groups, lambda key: key in ("*", "I*"))
    if pattern == "S*":
        raise _Unusable("has real s11 to s22 files, which must be complex. Check the data type.")
    by_pol = dict(groups[pattern])
    channels = channel_order(list(by_pol))
    recipe = _plain_intensities({by_pol[pol]: False for pol in channels})
    return replace(recipe, channels=channels, scale=_scale_of(pattern))


def _scale_of(pattern: str) -> Scale:
    words = re.split("[^A-Z0-9]+", pattern)
    return "db" if "DB" in words else "amplitude" if "AMPLITUDE" in words else "power"


def _plain_intensities(names: Names) -> PlaneRecipe:
    _check_count(list(names))
    if any(names.values()) and not _only_diagonals(names):
        raise _Unusable("has complex bands. Name them in the bands option, such as 'HH,HV,VH,VV'.")
    terms = tuple(Term(name, index, index) for index, name in enumerate(names))
    return PlaneRecipe(Layout("intensity", len(terms)), terms)
