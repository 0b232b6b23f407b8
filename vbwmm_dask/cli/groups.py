"""Let commands share options: a dataclass of options stands for all of its fields."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from inspect import Parameter, Signature, signature
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each dataclass parameter replaced by its fields."""

    @functools.wraps(command, ("__name__", "__doc__"), ())
    def gathering(**values: Any) -> None:
        _call(command, values)

    flat = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in _flattened(command)]
    gathering.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathering


def _flattened(function: Any) -> Iterator[Parameter]:
    for own in signature(function).parameters.values():
        yield from _flattened(own.annotation) if is_dataclass(own.annotation) else [own]


def _call(function: Any, values: dict[str, Any]) -> Any:
    """Call a command or make a group, with the values of its flattened parameters."""
    arguments = {
        name: _call(own.annotation, values) if is_dataclass(own.annotation) else values[name]
        for name, own in signature(function).parameters.items()
    }
    return function(**arguments)
