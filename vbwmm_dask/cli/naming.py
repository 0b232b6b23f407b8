"""The options that name a model's classes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from vbwmm_dask.cli.options import panel
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.urls import is_url
from vbwmm_dask.io.storage.clashes import Named

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

names_option = panel("Names")


@dataclass(frozen=True)
class NamingOptions:
    legend: str | None = names_option(
        "--legend", "FILE", "A CSV of label,name[,colour]. Equal names are merged."
    )
    examples: str | None = names_option(
        "--examples",
        "FILE",
        "Named points or polygons: a vector file, or a CSV with row,col or x,y or lon,lat. "
        "Each name becomes a class.",
    )
    name_field: str | None = names_option(
        "--name-field", "FIELD", "The examples' column of names.", "name"
    )

    @property
    def inputs(self) -> list[Named]:
        return [("--legend", self.legend), ("--examples", self.examples)]

    def renaming(
        self, scene: Any, n_classes: int | None, storage_options: dict[str, Any]
    ) -> "Callable[[Classifier], Classifier]":
        """The function that names a model's classes. Bad names are refused now, before a fit."""
        from vbwmm_dask.io.storage.downloads import local_path

        if self.legend and self.examples:
            raise InputError("--legend and --examples both name the classes. Give one of them.")
        if self.name_field and not self.examples:
            raise InputError("--name-field is a column of the examples. Give --examples too.")
        if not (given := self.legend or self.examples):
            return lambda model: model
        path = str(local_path(given, storage_options)) if is_url(given) else given
        if self.legend:
            from vbwmm_dask.io.tables.legend_file import read_legend

            if (level := read_legend(path).level) and n_classes not in (None, level):
                raise InputError(
                    f"{given} names the {level} classes of another level than --classes "
                    f"{n_classes}. Leave out --classes."
                )
            return lambda model: model.relabel(path)
        from vbwmm_dask.geo.georef import Georef
        from vbwmm_dask.io.tables.examples import read_examples
        from vbwmm_dask.maps.votes import check_inside

        check_inside(read_examples(path, self.name_field), Georef.of(scene), scene.shape[-4:-2])
        if n_classes:
            warn("--examples gives one class for each name, whatever --classes says.")
        return lambda model: model.name_from(scene, path, name_field=self.name_field)
