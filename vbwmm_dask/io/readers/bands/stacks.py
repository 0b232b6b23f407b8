"""Split a stack into the dates and orbits that its band names tell apart."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from vbwmm_dask.core.errors import warn
from vbwmm_dask.core.layout import MAX_DIM
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of, words_of
from vbwmm_dask.io.readers.bands.dates import all_dates_in, date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Band, Options, Product
from vbwmm_dask.io.storage.files import File

_NUMBER = re.compile(r"(?i)(b|band|layer)?[ _]?\d+")
_MAX_DIGITS = 100


def split(product: Product, options: Options) -> list[Product]:
    """A product for each date and orbit, unless the bands option makes one scene of the bands."""
    wanted = {band.upper() for band in options.bands or ()}
    listed = {name: band for name, band in product.bands.items() if name.upper() in wanted}
    if wanted and len(listed) == len(wanted):
        parts = _parts(replace(product, bands=listed))
        if len(parts) > 1 and len(listed) > MAX_DIM:
            return [replace(part, selection=tuple(part.bands)) for part in parts]
        return [_undated(product) if len(parts) > 1 else replace(parts[0], bands=product.bands)]
    is_renamed = len(wanted) > 1 and len(options.bands or ()) == len(product.bands)
    if not is_renamed or all(map(date_in, product.bands)):
        named = _with_channel(product, wanted)
        product, is_renamed = named, is_renamed and named is product
    own = role_of(getattr(product.origin, "stem", ""))
    is_one_channel = own.kind == "channel" and not any(map(is_known_name, product.bands))
    if is_renamed and is_one_channel and {role_of(name).key for name in wanted} - {own.key, ""}:
        warn(
            f"{product.origin} is named after {own.key}, but its bands are read as "
            f"{','.join(options.bands or ())}. If they are dates, leave out the bands option."
        )
    parts = _parts(product)
    return [_undated(product)] if len(parts) > 1 and is_renamed else parts


def _undated(product: Product) -> Product:
    """Bands of several dates that are read as one scene have no date."""
    return product if len(product.times) > 1 else replace(product, times=(None,))


def _with_channel(product: Product, wanted: set[str]) -> Product:
    """Bands that do not name their polarisation take that of their file or folder."""
    file, names = product.origin, list(product.bands)
    if not isinstance(file, File) or any(map(is_known_name, names)):
        return product
    if any(role_of(name).key != name for name in wanted):
        return product
    role = role_of(file.stem if is_known_name(file.stem) else file.parent.name)
    # A folder such as flood_VV may hold a terrain model too.
    is_own = is_known_name(file.stem) or role.family == "*" or date_in(file.stem)
    if role.kind != "channel" or not is_own:
        return product
    is_span = len({date.astype("M8[D]") for date in all_dates_in(file.stem)}) > 1
    is_series = product.times[0] is None or (is_span and len(names) > 2)
    if all(map(date_in, names)):
        labels = [f"{role.key}_{name}" for name in names]
    elif len(names) == 1 and names[0].isdecimal():
        labels = [role.key]
    elif len(names) > 1 and is_series and all(map(_NUMBER.fullmatch, names)):
        warn(f"{file} does not name its bands, which were read as dates of {role.key}.")
        labels = [f"{role.key}_{number + 1}" for number in range(len(names))]
    else:
        return product
    bands = (replace(band, unit=band.unit or role.scale or "") for band in product.bands.values())
    return replace(product, bands=dict(zip(labels, bands, strict=True)))


def _parts(product: Product) -> list[Product]:
    parts = []
    by_direction = _grouped(product, lambda name: Orbit().completed([name]).direction or None)
    for direction, own in by_direction.items():
        dates = {None: own}
        if len(own.times) == 1:
            dates = _grouped(own, date_in)
            dates = _grouped(own, _numbers(own).get) if None in dates else dates
        for date, part in dates.items():
            names = [name for name in part.bands if is_known_name(name)][:1]
            orbits = [orbit.completed(names) for orbit in part.orbits]
            part = replace(part, orbits=[o._replace(direction=direction or o[0]) for o in orbits])
            # A date in the name of a stack of numbered dates is not theirs.
            time = None if isinstance(date, tuple) else date
            parts.append(part if date is None else replace(part, times=(time,)))
    return parts


def _grouped(product: Product, key_of: Callable[[str], Any]) -> dict[Any, Product]:
    """By rising key, if every band of backscatter has one. Bands without a key go to all."""
    groups: dict[Any, dict[str, Band]] = defaultdict(dict)
    for name, band in product.bands.items():
        groups[key_of(name)][name] = band
    shared = groups.pop(None, {})
    keys = sorted(key for key, bands in groups.items() if any(map(is_known_name, bands)))
    if not keys or any(map(is_known_name, shared)):
        return {None: product}
    return {key: replace(product, bands=groups[key] | shared) for key in keys}


def _numbers(product: Product) -> dict[str, tuple[int, ...]]:
    """Each band's date, where Earth Engine has numbered them: 0_VV, 1_VV, or VV, VV_1."""
    numbers, kinds = {}, defaultdict(list)
    for name in filter(is_known_name, product.bands):
        role, words = role_of(name), words_of(role_of(name).family)
        numbers[name] = tuple(int(word[-_MAX_DIGITS:]) for word in words if word.isdecimal())
        rest = tuple(word for word in words if not word.isdecimal())
        kinds[rest, role.key, role.part, role.scale].append(name)
    lasts = {own[-1] for own in numbers.values() if own}
    counts = {len(names) for names in kinds.values()}
    # Numbers with gaps are something else, such as percentiles or the sizes of filters.
    if max(counts, default=0) < 2 or not lasts or max(lasts) - min(lasts) >= len(lasts):
        return {}
    # After VV and VH come VV_1 and VH_1, or their places in the file, but not VV_5 and VH_5.
    are_places = 1 < len(lasts) == sum(map(bool, numbers.values()))
    if () in numbers.values() and min(lasts) > 2 and not are_places:
        return {}
    if len(counts) > 1:
        return numbers
    # Bands that had one name have been numbered by their place in the file.
    ranked = (enumerate(sorted(names, key=numbers.__getitem__)) for names in kinds.values())
    return {name: (rank,) for own in ranked for rank, name in own}
