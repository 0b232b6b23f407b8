"""A pass's direction and relative orbit, from metadata and names, and the `orbit` option."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from vbwmm_dask.core.errors import InputError

# Without case or punctuation, as STAC, Earth Engine, OPERA, SNAP and Sentinel-1 call them.
_DIRECTION_KEY = re.compile("(sat)?orbit(state|(pass)?direction|propertiespass)|pass")
_TRACK_KEY = re.compile("(sat)?rel(ative)?orbit(number(start)?)?|tracknumber")
_DIRECTIONS = {"ascending": "ASC(?:ENDING)?", "descending": r"DESC(?:ENDING)?|DSC|DES(?=_\d{3}_)"}
# OPERA's burst; S1Tiling's and Terrascope's direction and number; a word for it.
_TRACK = re.compile(
    r"(?<![A-Z0-9])(?:T(?=\d{3}[-_]\d{6}[-_]IW)|(?:ASC|DESC?)(?:ENDING)?_(?=\d+_)|"
    r"(?:REL(?:ATIVE)?_?)?ORBIT[-_]?|TRACK[-_]?)(\d{1,3})(?!\d)"
)
_PRODUCT_NAME = re.compile(r"(S1[AB])[-_].*\d{8}T\d{6}[-_](\d{6})[-_][0-9A-F]{6}")
# An absolute orbit that was relative orbit 1. Sentinel-1C has changed its own, and is left out.
_FIRST_ORBITS, _CYCLE = {"S1A": 73, "S1B": 27}, 175


class Orbit(NamedTuple):
    """Ascending or descending, and the relative orbit. They are empty and 0 if unknown."""

    direction: str = ""
    track: int = 0

    @classmethod
    def parse(cls, option: Any) -> Orbit:
        orbit = cls.stated({"pass": option, "tracknumber": option})
        if not any(orbit):
            raise InputError(
                f"The orbit {option!r} is not understood. Give ascending, descending, or the "
                "number of a relative orbit."
            )
        return orbit

    @classmethod
    def stated(cls, metadata: Mapping[Any, Any]) -> Orbit:
        direction, track = "", 0
        for key, value in metadata.items():
            if not _is_orbit_key(key):
                continue
            text = (value.decode() if isinstance(value, bytes) else str(value)).strip().upper()
            if _DIRECTION_KEY.fullmatch(_plain(key)):
                direction = direction or _direction_in({"A": "ASC", "D": "DESC"}.get(text, text))
            elif number := re.fullmatch(r"(\d{1,3})(\.0*)?", text):
                track = track or int(number[1])
        return cls(direction, track)

    def completed(self, names: Iterable[str]) -> Orbit:
        """With what it lacks from the first of these names that tells."""
        direction, track = self
        for name in map(str.upper, names):
            direction = direction or _direction_in(name)
            if not track and (match := _TRACK.search(name)):
                track = int(match[1])
            elif not track and (match := _PRODUCT_NAME.search(name)):
                track = (int(match[2]) - _FIRST_ORBITS[match[1]]) % _CYCLE + 1
        return Orbit(direction, track)

    def holds(self, other: Orbit, origin: object) -> bool:
        """Whether this value of the option keeps a pass."""
        if not (other.direction if self.direction else other.track):
            raise InputError(
                f"{origin} does not state its {'direction' if self.direction else 'relative orbit'}"
                ". Leave out the orbit option, or give a cube the coordinates orbit_state and "
                "relative_orbit along its time, from the STAC items' sat: properties."
            )
        return other.direction == self.direction if self.direction else other.track == self.track

    def __str__(self) -> str:
        return f"{self.direction} {self.track or ''}".strip()


def stated_orbits(variables: Mapping[Any, Any], time_dim: object, count: int) -> list[Orbit]:
    """Each date's orbit, from xarray variables that are scalars or run along the dates."""
    columns = {
        key: np.broadcast_to(variable.values, count)
        for key, variable in variables.items()
        if variable.dims in ((), (time_dim,)) and _is_orbit_key(key)
    }
    return [Orbit.stated({key: own[n] for key, own in columns.items()}) for n in range(count)]


def _is_orbit_key(key: object) -> bool:
    return any(pattern.fullmatch(_plain(key)) for pattern in (_DIRECTION_KEY, _TRACK_KEY))


def _plain(key: object) -> str:
    return re.sub("[^a-z]", "", str(key).lower())


def _direction_in(name: str) -> str:
    found = [
        d for d, word in _DIRECTIONS.items() if re.search(f"(?<![A-Z])({word})(?![A-Z])", name)
    ]
    return found[0] if len(found) == 1 else ""
