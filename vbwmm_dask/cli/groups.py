"""Let commands share options: a dataclass of options stands for all of its fields."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each dataclass parameter replaced by its fields."""
    flat: list[inspect.Parameter] = []
    groups: dict[str, tuple[Any, list[str]]] = {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        group: Any = parameter.annotation
        if isinstance(group, type) and is_dataclass(group):
            members = _fields_of(group)
            groups[name] = group, [member.name for member in members]
            flat += members
        else:
            flat.append(parameter)

    def gathering(**values: Any) -> None:
        gathered = {
            name: group(**{member: values.pop(member) for member in members})
            for name, (group, members) in groups.items()
        }
        command(**values, **gathered)

    functools.update_wrapper(gathering, command, ("__name__", "__doc__"), ())
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    gathering.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathering


@functools.cache
def _fields_of(group: type) -> list[inspect.Parameter]:
    return list(inspect.signature(group, eval_str=True).parameters.values())
