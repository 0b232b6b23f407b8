"""`vbwmm classify`."""

import typer

from vbwmm_dask.cli.console import Console
from vbwmm_dask.cli.maps import MapOptions
from vbwmm_dask.cli.method_options import CheckpointFolder, MethodOptions
from vbwmm_dask.cli.naming import NamingOptions
from vbwmm_dask.cli.options import ClusterOptions, SceneOptions
from vbwmm_dask.cli.summary import area_lines, area_records, facts_of, summary_of


def classify(
    context: typer.Context,
    *,
    map_: MapOptions,
    checkpoint: CheckpointFolder = None,
    console: Console,
    method: MethodOptions,
    naming: NamingOptions,
    source: SceneOptions,
    cluster: ClusterOptions,
) -> None:
    """Find a scene's classes, and write its map."""
    from vbwmm_dask.classifiers.saved.checkpoint import FILE_NAME
    from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of

    storage_options = source.storage_options
    outputs = [*map_.targets, ("--checkpoint", checkpoint and checkpoint / FILE_NAME)]
    check_clashes(outputs, [*naming.inputs, *inputs_of(source.paths)])
    map_.check(storage_options)

    with cluster.connect():
        from vbwmm_dask.engine.feature_cache import caching_features

        scene, model = source.open(), method.classifier()
        check_clashes(outputs, inputs_of(source.paths, scene))
        map_.check(storage_options, scene, method.n_classes or 1)
        naming.check(scene, method.n_classes)
        with console.progress() as progress, caching_features():
            model = naming.apply(model.fit(scene, progress=progress, checkpoint=checkpoint), scene)
            labels, areas = map_.write(model, scene, storage_options, progress)
        map_.write_companions(model, scene, labels, context.obj, storage_options)
    facts = {"method": method.method} | facts_of(model) | area_records(areas)
    console.report(f"{summary_of(model)}\n{area_lines(areas)}\nWrote {map_.name}.", facts)
