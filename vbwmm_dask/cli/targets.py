"""The files that a command writes and reads, under the names that its user knows."""

from __future__ import annotations

from collections.abc import Mapping

from vbwmm_dask.io.storage.clashes import Named, check_clashes, inputs_of

__all__ = ["Named", "check_clashes", "inputs_of", "outputs_of"]


def outputs_of(location: str, flags: Mapping[str, str]) -> list[Named]:
    """The files that a map's layers go to, each under the flag of the first layer in it."""
    from vbwmm_dask.io.writers.dispatch import map_locations

    named: dict[str, str] = {}
    for layer, path in map_locations(location, flags).items():
        named.setdefault(path, flags[layer])
    return [(flag, path) for path, flag in named.items()]
