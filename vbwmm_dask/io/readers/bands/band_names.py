"""Parse one band's name and unit: its polarisation or matrix element, complex part and scale.

Every format shares these naming conventions.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Scale = Literal["power", "db", "amplitude"]
SCALES: tuple[Scale, ...] = ("power", "db", "amplitude")
Part = Literal["whole", "real", "imag", "modulus", "phase"]

_NUMBERED_POLS = {"11": "HH", "12": "HV", "21": "VH", "22": "VV"}
_POL = "[HV][HV]|[RL][HV]"
_ELEMENT = re.compile(r"([CT]|COVARIANCE_)([1-6])([1-6])(?:_*(REAL|IMAG|RE|IM))?([_. -].*)?")
_NUMBERED = re.compile("([SI])([12][12])")
# A zero may come before, as in Sigma0VV or UAVSAR's L090HHHV. SNAP writes RCH for RH.
_PRODUCT = re.compile(f"(?<![A-Z1-9])({_POL})({_POL})(?![A-Z0-9])")
_CHANNEL = re.compile(f"(?<![A-Z1-9])({_POL}|[RL]C[HV])(?![A-Z0-9])")
# Words that people run together: sigmaVV, Shh, S1VV, VVdB, sigma0dB.
_RUN_TOGETHER = re.compile(
    f"(?<![A-Z0-9])(SIGMA|GAMMA|BETA|AMP|AMPLITUDE|INTENSITY|S1?)(?=({_POL})(DB)?(?![A-Z0-9]))"
    f"|({_POL}|SIGMA0|GAMMA0|BETA0)(?=DB(?![A-Z0-9]))"
)
_PARTS: dict[str, Part] = {"REAL": "real", "RE": "real", "IMAG": "imag", "IM": "imag"}
_PARTS |= {"IMAGINARY": "imag", "PHASE": "phase", "PHA": "phase"}
_SCALES: dict[str, Scale] = {"DB": "db", "DECIBEL": "db", "DECIBELS": "db"}
_SCALES |= dict.fromkeys(("AMPLITUDE", "AMP", "MAGNITUDE", "MAG"), "amplitude")
_POWER = {"INTENSITY", "POWER", "LINEAR", "LIN"}
_ANGLE = "DEG|DEGREES?|RAD|RADIANS?"
_DERIVED = (
    f"{_ANGLE}|RATIO|DIFF|ANGLE|INC|INCIDENCE[A-Z]*|COH[0-9]*|COHERENCE|IFG|NESZ|NOISE|STD|STDDEV"
    "|COUNT|RVI|CONTRAST|DISSIMILARITY|HOMOGENEITY|ASM|ENERGY|ENTROPY|GLCM[A-Z]*|VARIANCE"
    "|(?:BORDER)?MASK"
)
# These tell what was done to a channel: VV_noise_removed, VV_no_mask.
_TREATMENT = re.compile(
    f"(NO|WITHOUT)_({_DERIVED})|(({_DERIVED})_)+(CORRECT|NORMALI|APPLIED|REMOV|FREE|REDUC|FILTER)"
)
# The good values of the masks whose names tell: those of SNAP and OPERA, of GAMMA and HyP3,
# of Sentinel Hub, and of PolSARpro.
_MASKS = {
    "(^|_)(LAYOVER_?)?SHADOW_?MASK(_|$)": (0, 0),
    "(^|_)LS_MAP(_|$)": (0, 1),
    "(^|(?<!NO)_)DATA_?MASK(_|$)": (1, float("inf")),
    "^MASK_VALID_PIXELS$": (1, float("inf")),
}


@dataclass(frozen=True)
class Role:
    """What a band's name says that it holds.

    `kind` and `key` are a matrix element (T12), a cross product (HHHV), a channel (VV), a mask or
    none of these. `family` is the rest of the name with * for the key, as in SIGMA0_*, which the
    bands of one scene share. `good` is the range of a mask's valid values, if that is known. A band
    `is_doubtful` if its name has a word such as "ratio" where it could also be part of a place
    name.
    """

    kind: Literal["element", "product", "channel", "mask", "other"] = "other"
    key: str = ""
    family: str = ""
    part: Part = "whole"
    scale: Scale | None = None
    is_complex: bool = False
    good: tuple[float, float] | None = None
    is_doubtful: bool = False

    @property
    def is_signal(self) -> bool:
        """Whether it is backscatter, and not a mask or an ancillary band."""
        return self.kind not in ("mask", "other")

    @property
    def is_mixed(self) -> bool:
        """Whether it is a product of two different channels, such as HHVV.

        Without HHHH and VVVV beside it, such a name means a ratio or a phase difference.
        """
        return self.kind == "product" and self.key[:2] != self.key[2:]

    @property
    def is_diagonal(self) -> bool:
        return self.kind == "element" and self.key[1] == self.key[2]


@lru_cache(maxsize=4096)
def role_of(name: str, is_complex: bool = False, unit: str = "") -> Role:
    """Parse a band's name. Derived bands, such as ratios and angles, are of the kind "other"."""
    name = _RUN_TOGETHER.sub(r"\g<0>_", name.strip().upper())
    words, units = words_of(name), words_of(unit)
    scale = next((_SCALES[w] for w in sorted({*words}, reverse=True) if w in _SCALES), None)
    scale = scale or next((_SCALES[w] for w in reversed(units) if w in _SCALES), None)
    scale = scale or ("power" if _POWER & {*units} else None)
    role = _identify(name)
    is_derived, is_doubtful = _derivation(role.family)
    if is_derived or not role.is_signal:
        text = "_".join(words)
        good = next((good for key, good in _MASKS.items() if re.search(key, text)), None)
        is_mask = good or any(word.endswith("MASK") for word in words)
        return Role("mask" if is_mask else "other", scale=scale, is_complex=is_complex, good=good)
    rest, part = words_of(role.family), role.part
    if role.kind != "element" and not is_complex:
        if letter := next((w for w in (rest[0], rest[-1]) if w in ("I", "Q")), None):
            part = "real" if letter == "I" else "imag"
            rest.remove(letter)
        part = "phase" if "PHASE" in rest else part
        part = next((_PARTS[w] for w in [rest[0], rest[-1], *units] if w in _PARTS), part)
    if part != "phase" and re.fullmatch(_ANGLE, unit.upper()):
        return Role(is_complex=is_complex)
    family = "_".join(word for word in rest if word not in {*_PARTS, *_SCALES, *_POWER})
    return Role(role.kind, role.key, family, part, scale, is_complex, is_doubtful=is_doubtful)


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|\*", text.upper())


def _derivation(family: str) -> tuple[bool, bool]:
    """Whether the name is surely, and whether possibly, that of a derived band such as a ratio.

    It is sure if the word for it ends the name or stands next to the polarisation.
    """
    text = _TREATMENT.sub("DONE", "_".join(words_of(family)))
    # Words count as adjacent across a number, a date or a sub-swath.
    words = [w for w in text.split("_") if re.fullmatch(_DERIVED, w) or not re.search(r"\d", w)]
    places = [n for n, word in enumerate(words) if re.fullmatch(_DERIVED, word)]
    is_sure = any(n == len(words) - 1 or "*" in words[max(n - 1, 0) : n + 2] for n in places)
    return is_sure, bool(places)


def _identify(name: str) -> Role:
    """Find the matrix element, cross product or polarisation in an upper-case name."""
    if match := _ELEMENT.fullmatch(name):
        key = match[1][0] + match[2] + match[3]
        return Role("element", key, f"*{match[5] or ''}", _PARTS.get(match[4], "whole"))
    if match := _NUMBERED.fullmatch(name):
        return Role("channel", _NUMBERED_POLS[match[2]], "S*" if match[1] == "S" else "*")
    found = list(_CHANNEL.finditer(name))
    if not found and (match := _PRODUCT.search(name)):
        return Role("product", match[0], _PRODUCT.sub("*", name))
    # Two channels name a ratio, unless a third follows the mode, as in IW_VV+VH_VV.
    if len({match[0] for match in found}) == 1 or len(found) > 2:
        last = found[-1]
        family = f"{name[: last.start()]}*{name[last.end() :]}"
        family = family.replace(last[0], "*") if len(found) == 2 else family
        # Sentinel-1 numbers the files of a product.
        return Role("channel", last[0].replace("C", ""), re.sub(r"-00\d(-COG)?$", "", family))
    return Role()


def is_known_name(name: str) -> bool:
    """Whether the name is that of a backscatter band."""
    return role_of(name).is_signal


def is_element_name(name: str) -> bool:
    """Whether this is exactly a PolSARpro stem: T11, C12_real, s21 or I11."""
    match = _ELEMENT.fullmatch(name.upper())
    return bool((match and not match[5]) or _NUMBERED.fullmatch(name.upper()))
