"""Work out from a set of band names which polarimetric scene they make, as a `PlaneRecipe`.

In order of preference, they are read as matrix elements (T11, C12_real), cross products (HHHV),
single-look complex channels (i_HH with q_HH) or intensities (Sigma0_VV).
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import MAX_DIM, Basis, Layout
from vbwmm_dask.io.readers.bands.band_names import Part, Role, Scale, is_element_name, role_of
from vbwmm_dask.io.readers.bands.product import Options, Product

SKIP = "-"
QUAD = {3: ("HH", "HV", "VV"), 4: ("HH", "HV", "VH", "VV")}
BASIS_LETTERS: dict[str, Basis] = {"C": "covariance", "T": "coherency", "I": "intensity"}
_S2_NAMES = ("s11", "s12", "s21", "s22")
_COMPLEX_PARTS: tuple[tuple[Part, ...], ...] = (("whole",), ("real", "imag"), ("modulus", "phase"))

Roles = Mapping[str, Role]
"""Bands by name, in stored order."""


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
    # Warnings about this choice of bands. Each follows the file's name.
    remarks: tuple[str, ...] = ()

    @property
    def bands(self) -> list[str]:
        return [term.band for term in self.terms]


class UnnamedBandsError(InputError):
    """No band says what it holds, so this may be no scene at all."""


class _Unusable(Exception):
    """Bands with known names that do not make a scene. The message follows the file's name."""


def recipe_for(product: Product, options: Options) -> PlaneRecipe:
    """The recipe for a product's bands, which the bands option may pick or rename.

    Where a band is stored in several scales, that of the scale option is taken.
    """
    names, origin, start = product.bands, product.origin, _shared_start(product.bands)
    roles = {name: _role(name.removeprefix(start), name, product) for name in names}
    try:
        if options.bands:
            return _apply_choice(roles, product, options)
        if recipe := _interpret(roles, options):
            return recipe
    except _Unusable as problem:
        raise InputError(f"{origin} {problem}") from None
    if not names:
        raise UnnamedBandsError(
            f"{origin} holds no images. Give a scene of matrix elements or intensities."
        )
    remedy = f"Name them in order with the bands option, such as {_examples(roles)}."
    if (own := role_of(getattr(origin, "stem", ""))).kind == "channel" and len(names) > 1:
        remedy = (
            f"If they are dates of {own.key}, describe each band by its date, as in 20200513. To "
            f"take only the first, give the bands option '{own.key}{',-' * (len(names) - 1)}'."
        )
    raise UnnamedBandsError(
        f"{origin} has {len(names)} band(s) whose names do not say what they hold ({some(names)}). "
        + remedy
    )


def _role(label: str, name: str, product: Product) -> Role:
    """The role of the stored band `name`, if it is called `label`."""
    role = role_of(label, product.bands[name].is_complex, product.bands[name].unit)
    return replace(role, scale=role.scale or role_of(name).scale)


def _shared_start(names: Collection[str]) -> str:
    """What comes before the elements in names such as site_T11 and site_T12_real."""
    first = next(iter(names), "")
    starts = [first[: match.end()] for match in re.finditer("[_. -]", first)]
    for start in () if any(role_of(name).is_signal for name in names) else starts:
        if all(n.startswith(start) and is_element_name(n[len(start) :]) for n in names):
            return start
    return ""


def _examples(roles: Roles) -> str:
    """Values of the bands option to suggest for this number of bands."""
    if any(role.is_complex for role in roles.values()):
        known = {1: "'VV'", 2: "'VV,VH'", 3: "'HH,HV,VV' or 'C2'", 4: "'HH,HV,VH,VV'", 6: "'T3'"}
    else:
        known = {1: "'VV'", 2: "'VV,VH'", 4: "'HH,HV,VH,VV' or 'C2'", 9: "'T3' or 'C3'", 16: "'T4'"}
    return known.get(len(roles), f"'VV,VH{',-' * min(len(roles) - 2, 20)}', where '-' skips one")


def layout_named(bands: Sequence[str] | None) -> Layout | None:
    """The layout, if the bands option is one such as T3."""
    kind = re.fullmatch("([CTI])([1-4])", ",".join(bands or ()).upper())
    return Layout(BASIS_LETTERS[kind[1]], int(kind[2])) if kind else None


def channel_order(pols: Iterable[str]) -> tuple[str, ...]:
    """Lexicographic order, except that a pair has its co-polarised channel first."""
    ordered = sorted(set(pols))
    return ("VV", ordered[0]) if ordered in (["HV", "VV"], ["VH", "VV"]) else tuple(ordered)


def some(names: Iterable[str]) -> str:
    """The first few names, joined for a message."""
    listed = list(names)
    return ", ".join(listed[:9]) + (", ..." if len(listed) > 9 else "")


def _interpret(roles: Roles, options: Options) -> PlaneRecipe | None:
    """The recipe of the most informative kind of band that is present, or None if none is known."""

    def of_kind(kind: str) -> dict[str, Role]:
        found = {name: role for name, role in roles.items() if role.kind == kind}
        return {name: role for name, role in found.items() if not role.is_doubtful} or found

    channels, products = of_kind("channel"), of_kind("product")
    if channels and all(role.is_mixed for role in products.values()):
        products = {}
    phases = {(role.key, role.family) for role in channels.values() if role.part == "phase"}
    has_q = any(role.part == "imag" for role in channels.values())
    for name, role in channels.items():
        if role.part == "real" and not has_q and name[-1] in "iI":
            channels[name] = replace(role, part="whole", is_doubtful=True)
        if role.scale == "amplitude" and (role.key, role.family) in phases:
            channels[name] = replace(role, part="modulus")
    parts = {n: r for n, r in channels.items() if r.is_complex or r.part != "whole"}
    if all(role.part == "phase" for role in parts.values()):
        parts = {}
    powers = {n: r for n, r in channels.items() if r.part == "whole" and not r.is_complex}
    readings: list[tuple[Roles, Callable[[Roles], PlaneRecipe]]] = [
        (of_kind("element"), _elements),
        (products, _cross_products),
        (parts, lambda chosen: _scattering(chosen, options.reciprocal)),
        (powers, _intensities),
    ]
    for candidates, reading in readings:
        if candidates:
            chosen, remarks = _one_band_set(candidates, options.scale or "power")
            recipe = reading(chosen)
            used = {*recipe.channels, *(role.key for role in chosen.values())}
            unused = [name for name, role in channels.items() if role.key not in used]
            if unused and (reading is not _elements or recipe.layout.dim == 1):
                remarks = remarks or (f"has {some(unused)} too, which does not fit the others.",)
            if doubtful := [name for name in recipe.bands if chosen[name].is_doubtful]:
                remarks += (
                    f"has only {some(doubtful)}, whose names may mean something other than "
                    "backscatter. They were read as backscatter.",
                )
            return replace(recipe, remarks=remarks)
    return None


def _one_band_set(roles: Roles, wanted: Scale) -> tuple[Roles, tuple[str, ...]]:
    """Pick one set of bands where a product has several, such as Sigma0_* beside Gamma0_*.

    The largest set wins. Ties go to the wanted scale, then to plain names, then to calibrated
    bands. A warning's text is returned too, if another set might be the one that was meant.
    """
    families: dict[str, dict[tuple[str, Part], str]] = {}
    # SNAP keeps Sigma0_VV beside Sigma0_VV_db, and Intensity_VV beside Amplitude_VV.
    for name in sorted(roles, key=lambda name: (roles[name].scale or "power") != wanted):
        role = roles[name]
        families.setdefault(role.family, {}).setdefault((role.key, role.part), name)
    slots = [slot for family in families.values() for slot in family]
    if len(slots) == len(set(slots)):
        return {name: roles[name] for family in families.values() for name in family.values()}, ()

    def is_plain(key: str) -> bool:
        names = "".join(families[key].values())
        return key == "*" and not re.search("(?i)intensity|amplitude", names)

    def is_calibrated(key: str) -> bool:
        return bool(re.search("SIGMA|GAMMA|BETA", key))

    def rank(key: str) -> tuple:
        names = families[key].values()
        is_scaled = all((roles[name].scale or "power") == wanted for name in names)
        return len(names), is_scaled, is_plain(key), is_calibrated(key)

    def is_rival(key: str) -> bool:
        """A plain name outranks all but its numbered namesakes, and calibration raw numbers."""
        if families[key].keys() - families[best].keys():
            return True
        return key[2:].isdigit() if is_plain(best) else not (key == "*" and is_calibrated(best))

    best = max(families, key=rank)
    others = [[*families[key].values()] for key in families if key != best and is_rival(key)]
    taken = families[best].values()
    remarks = tuple(
        f"holds several sets of bands, and {some(taken)} were taken. For another, give the bands "
        f"option, as in '{','.join(other)}'."
        for other in others[:1]
    )
    return {name: roles[name] for name in taken}, remarks


def _apply_choice(roles: Roles, product: Product, options: Options) -> PlaneRecipe:
    """The recipe for the user's bands option.

    That is a list of stored names, a matrix type such as T3, a list of polarisations, or a new name
    for each band in order.
    """
    bands, stored = options.bands or (), {name.upper(): name for name in roles}
    wanted = [band.upper() for band in bands if band != SKIP]
    if not wanted or len(set(wanted)) < len(wanted):
        raise _Unusable(f"cannot be read as bands {','.join(bands)}: name each band once.")
    layout, picked = layout_named(bands), _with_polarisations(roles, wanted)
    if all(band.upper() in stored for band in bands):
        labels = {stored[band]: stored[band] for band in wanted}
    elif layout and (recipe := _as_layout(roles, layout, options)):
        return recipe
    elif layout:
        labels = dict(zip(_labels_of(layout, roles), roles, strict=True))
    elif picked and SKIP not in bands and (recipe := _interpret(picked, options)):
        return recipe
    elif len(bands) == len(roles):
        labels = {band: name for band, name in zip(bands, roles, strict=True) if band != SKIP}
    else:
        raise _Unusable(
            f"has the bands {some(roles)}, but the bands option gives {some(bands)}. Pick from "
            f"those names, or give one name for each of the {len(roles)}, with '-' to skip one."
        )
    chosen = {label: _role(label, name, product) for label, name in labels.items()}
    keys = [role.key for role in chosen.values() if role.kind == "channel" and role.part == "whole"]
    # The diagonal of a matrix, or one channel on several dates, is a set of intensities.
    is_plain = all(role.is_diagonal for role in chosen.values()) or len(set(keys)) < len(keys)
    recipe = None if is_plain else _interpret(chosen, options)
    recipe = recipe or _plain_intensities(chosen)
    if unused := [label for label in chosen if label not in recipe.bands]:
        raise _Unusable(f"has no use for {some(unused)} beside the other bands. Skip with '-'.")
    return replace(recipe, terms=tuple(replace(t, band=labels[t.band]) for t in recipe.terms))


def _with_polarisations(roles: Roles, wanted: Sequence[str]) -> Roles:
    """Let `VV` pick `Sigma0_VV` or `VVVV`, rather than rename whichever band comes first."""
    keys = {*wanted, *(pol * 2 for pol in wanted)}
    picked = {name: role for name, role in roles.items() if role.key in keys}
    found = {role.key for role in picked.values()}
    return picked if all(found & {pol, pol * 2} for pol in wanted) else {}


def _as_layout(roles: Roles, layout: Layout, options: Options) -> PlaneRecipe | None:
    """The recipe for this matrix type from named bands, or None if the names say nothing."""
    own = {n: r for n, r in roles.items() if r.kind == "element" and r.key[0] == layout.name[0]}
    recipe = _interpret(own or roles, options)
    if recipe and recipe.layout != layout:
        raise _Unusable(
            f"holds {recipe.layout.name}, not {layout.name}. Leave out the bands option."
        )
    return recipe


def _labels_of(layout: Layout, roles: Roles) -> list[str]:
    """Names for unnamed bands, in PolSARpro's order."""
    labels = layout.plane_names if layout.has_phase else [f"#{n}" for n in range(layout.dim)]
    if any(role.is_complex for role in roles.values()):
        labels = [label.removesuffix("_real") for label in labels if not label.endswith("_imag")]
    if len(labels) != len(roles):
        raise _Unusable(
            f"has {len(roles)} band(s), but {layout.name} needs {len(labels)}. "
            "Give another matrix type, or one name for each band, in the bands option."
        )
    return labels


def _elements(roles: Roles) -> PlaneRecipe:
    """The recipe for matrix elements: T11, T12_real, complex C12, T11_mst_02Dec2018."""
    letter = max("TC", key=[role.key[0] for role in roles.values()].count)
    terms = [
        Term(name, int(role.key[1]) - 1, int(role.key[2]) - 1, role.part, scale=role.scale)
        for name, role in roles.items()
        if role.key[0] == letter
    ]
    dim = 1 + max(max(term.row, term.col) for term in terms)
    if dim > MAX_DIM:
        raise _Unusable(
            f"holds a {letter}{dim} matrix, and the largest supported is {MAX_DIM}x{MAX_DIM}. "
            f"List one pass's elements, {letter}11 to {letter}33, in the bands option."
        )
    layout = Layout(BASIS_LETTERS[letter], dim)
    complete = _complete(terms, roles, layout, lambda row, col: f"{letter}{row + 1}{col + 1}")
    return PlaneRecipe(layout, complete, QUAD.get(dim, ()))


def _complete(
    terms: Sequence[Term], roles: Roles, layout: Layout, label: Callable[[int, int], str]
) -> tuple[Term, ...]:
    """One term for each plane or complex element, from the upper triangle where there is one."""
    # Decibels have lost the sign that an off-diagonal needs.
    stored = {(t.row, t.col, t.part): t for t in terms if t.row == t.col or t.scale != "db"}
    chosen, missing = [], []
    for row, col, imaginary in layout.elements:
        if imaginary:
            continue
        whole = stored.get((row, col, "whole")) or stored.get((col, row, "whole"))
        if row == col:
            whole = whole or stored.get((row, col, "real"))
        if whole and (row == col or roles[whole.band].is_complex):
            chosen.append(whole)
        elif row == col:
            missing.append(label(row, col))
        else:
            place = (col, row) if (col, row, "real") in stored else (row, col)
            place = (row, col) if (row, col, "real") in stored else place
            for part in _COMPLEX_PARTS[1]:
                if term := stored.get((*place, part)):
                    chosen.append(term)
                else:
                    missing.append(f"{label(*place)}_{part}")
    if missing:
        remedy = "Restore what is missing."
        if len(chosen) == layout.dim and all(term.row == term.col for term in chosen):
            diagonal = ",".join(term.band for term in chosen)
            remedy = f"Restore what is missing, or use the intensities with bands '{diagonal}'."
        raise _Unusable(f"lacks {some(missing)} of its {layout.name} matrix. {remedy}")
    return tuple(term if term.row == term.col else replace(term, scale=None) for term in chosen)


def _cross_products(roles: Roles) -> PlaneRecipe:
    """The recipe for cross products such as HHHH and HHHV, which are stored without HV's √2."""
    pairs = {name: (role.key[:2], role.key[2:]) for name, role in roles.items()}
    channels = _check_channel_count(channel_order(pol for pair in pairs.values() for pol in pair))
    has_phase = any(first != second for first, second in pairs.values())
    weights = _weights(channels) if has_phase else [1.0] * len(channels)
    terms = []
    for name, role in roles.items():
        row, col = map(channels.index, pairs[name])
        terms.append(Term(name, row, col, role.part, weights[row] * weights[col], role.scale))
    layout = Layout("covariance" if has_phase else "intensity", len(channels))
    complete = _complete(terms, roles, layout, lambda row, col: channels[row] + channels[col])
    return PlaneRecipe(layout, complete, channels)


def _weights(channels: tuple[str, ...]) -> list[float]:
    """The weights of the lexicographic scattering vector: [HH, √2·HV, VV] for three channels."""
    if channels in (("HH", "HV", "VV"), ("HH", "VH", "VV")):
        return [1.0, sqrt(2), 1.0]
    return [1.0] * len(channels)


def _check_channel_count(channels: tuple[str, ...]) -> tuple[str, ...]:
    """The channels, after checking that there are not too many."""
    if len(channels) > MAX_DIM:
        raise _Unusable(
            f"has {len(channels)} channels, and at most {MAX_DIM} are supported. "
            "Pick some with the bands option."
        )
    return channels


def _scattering(roles: Roles, reciprocal: bool) -> PlaneRecipe:
    """Single-look amplitudes: complex HH or s11, i_HH with q_HH, or Amplitude_HH with Phase_HH."""
    stored = {(role.key, role.part): name for name, role in roles.items()}
    pols = channels = _check_channel_count(channel_order(pol for pol, _ in stored))
    if all(map(is_element_name, roles)) and len(pols) == 3:
        missing = next(name for name in _S2_NAMES if role_of(name).key not in pols)
        raise _Unusable(f"lacks {missing} of its S2 matrix. Restore what is missing.")
    places = dict(zip(pols, enumerate(_weights(pols)), strict=True))
    if reciprocal and pols == QUAD[4]:
        channels = QUAD[3]
        places = {"HH": (0, 1.0), "HV": (1, sqrt(0.5)), "VH": (1, sqrt(0.5)), "VV": (2, 1.0)}
    terms = []
    for pol, (row, weight) in places.items():
        forms = [form for form in _COMPLEX_PARTS if all((pol, part) in stored for part in form)]
        if not forms:
            raise _Unusable(f"lacks the i or the q band of {pol}, or its modulus. Export both.")
        terms += [Term(stored[pol, part], row, 0, part, weight) for part in forms[0]]
    return PlaneRecipe(Layout("covariance", len(channels)), tuple(terms), channels, True)


def _intensities(roles: Roles) -> PlaneRecipe:
    """Real bands named after a polarisation: vv, Gamma0_VH, Sigma0_VV_db, I11."""
    if any(is_element_name(name) and name[0] in "sS" for name in roles):
        raise _Unusable("has real s11 to s22 files, which must be complex. Check the data type.")
    by_pol = {role.key: name for name, role in roles.items()}
    channels = channel_order(by_pol)
    recipe = _plain_intensities({by_pol[pol]: roles[by_pol[pol]] for pol in channels})
    return replace(recipe, channels=channels)


def _plain_intensities(roles: Roles) -> PlaneRecipe:
    """The recipe that takes each band as one intensity, in the order given."""
    _check_channel_count(tuple(roles))
    if any(role.is_complex and not role.is_diagonal for role in roles.values()):
        raise _Unusable("has complex bands. Name them in the bands option, such as 'HH,HV,VH,VV'.")
    if parts := [name for name, role in roles.items() if role.part in ("imag", "phase")]:
        raise _Unusable(f"has no intensity in {some(parts)}. Pick other bands.")
    terms = [Term(name, n, n, scale=role.scale) for n, (name, role) in enumerate(roles.items())]
    return PlaneRecipe(Layout("intensity", len(terms)), tuple(terms))
