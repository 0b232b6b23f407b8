"""`vbwmm predict`."""

from typing import Annotated

import typer

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.messages import counted
from vbwmm_dask.cli.naming import NamingOptions, names_option
from vbwmm_dask.cli.options import ClusterOptions, SceneOptions
from vbwmm_dask.cli.summary import area_lines, area_records, facts_of


def predict(
    context: typer.Context,
    model_path: Annotated[
        str, typer.Argument(metavar="MODEL.json", help="A model from fit or classify --save-model.")
    ],
    *,
    map_: MapOptions,
    console: Console,
    n_classes: Annotated[
        int | None, names_option("--classes", "N", "Another level of the same fit.", "the model's")
    ] = None,
    naming: NamingOptions,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Apply a saved model to a scene, and write its map.

    The model holds its filter and its --multilook. Repeat --bands and --scale.
    """
    from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of

    storage_options = source.storage_options
    inputs = [("the model", model_path), *naming.inputs, *inputs_of(source.paths)]
    check_clashes(map_.targets, inputs)
    map_.check(storage_options)

    with cluster.connect():
        from vbwmm_dask.classifiers.methods import load, method_of

        model, scene = load(model_path, storage_options=storage_options), source.open()
        model = model if n_classes in (None, model.n_classes_) else model.cut(n_classes or 0)
        check_clashes(map_.targets, inputs_of(source.paths, scene))
        with console.progress() as progress:
            scene = model.match_scene(scene)
            map_.check(storage_options, scene, model.n_classes_)
            naming.check(scene, n_classes)
            model = naming.apply(model, scene)
            labels, areas = map_.write(model, scene, storage_options, progress)
        map_.write_companions(model, scene, labels, context.obj, storage_options)
    classes = counted(model.n_classes_, "class", "classes")
    facts = {"method": method_of(model)} | facts_of(model) | area_records(areas)
    console.report(f"{area_lines(areas)}\nWrote {map_.name}, with {classes}.", facts)
