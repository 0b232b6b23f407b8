"""What `classify` and `predict` write: the map, and beside it the model and the report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from vbwmm_dask.cli.messages import one_line
from vbwmm_dask.cli.options import OVERWRITE, output_option, output_path
from vbwmm_dask.core.progress import Progress, reporting
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.clashes import Named
from vbwmm_dask.io.writers.dispatch import outputs_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from vbwmm_dask.classifiers.base import Classifier


@dataclass(frozen=True)
class MapOptions:
    output: Annotated[str, output_path("MAP", "The map, ending in .tif, .zarr, .nc or .gpkg.")]
    confidence: bool = output_option(
        "--confidence",
        None,
        "Also write each pixel's largest probability: how sure the mixture is of the class, "
        "not how likely the cover is right.",
        value=False,
    )
    probabilities: bool = output_option(
        "--probabilities", None, "Also write every class's probability.", value=False
    )
    min_area: float | None = output_option(
        "--min-area", "HECTARES", "Give smaller patches to those around them."
    )
    min_pixels: int | None = output_option(
        "--min-pixels", "N", "The same in pixels, which needs no CRS."
    )
    overwrite: bool = OVERWRITE
    save_model: str | None = output_option(
        "--save-model", "MODEL.json", "Save the model for predict."
    )
    report: str | None = output_option("--report", "REPORT.html", "Write a page about the result.")

    @property
    def name(self) -> str:
        return one_line(without_secrets(self.output))

    @property
    def targets(self) -> list[Named]:
        """Every file or store that is written, after the flag that asks for it."""
        flags = {"labels": "--output"}
        if self.confidence:
            flags["confidence"] = "--confidence"
        if self.probabilities:
            flags["probability"] = "--probabilities"
        companions = [("--save-model", self.save_model), ("--report", self.report)]
        return [*outputs_of(self.output, flags), *companions]

    def check(
        self,
        storage_options: dict[str, Any],
        scene: "xr.DataArray | None" = None,
        n_classes: int = 1,
    ) -> None:
        """Check the paths, and with a scene also the free space and the minimum mapping unit."""
        from vbwmm_dask.io.storage.atomic import check_target
        from vbwmm_dask.io.writers import check_output

        shape = (0, 0) if scene is None else (scene.sizes["y"], scene.sizes["x"])
        check_output(
            self.output,
            self.overwrite,
            shape=shape,
            confidence=self.confidence,
            n_probabilities=n_classes * self.probabilities,
            storage_options=storage_options,
        )
        for path in (path for path in (self.save_model, self.report) if path is not None):
            check_target(path, self.overwrite, storage_options)
        if scene is not None and (self.min_area or self.min_pixels):
            from vbwmm_dask.geo.georef import Georef
            from vbwmm_dask.geo.ground import PixelAreas
            from vbwmm_dask.io.writers.patches import least_pixels

            least_pixels(PixelAreas.of(Georef.of(scene), shape), self.min_area, self.min_pixels)

    def named_and_saved(
        self,
        model: "Classifier",
        name: "Callable[[Classifier], Classifier]",
        storage_options: dict[str, Any],
    ) -> "Classifier":
        """The model after `name`. It is saved before that too, so that no failure loses the fit."""
        if self.save_model:
            model.save(self.save_model, overwrite=self.overwrite, storage_options=storage_options)
        if (named := name(model)) is not model and self.save_model:
            named.save(self.save_model, overwrite=True, storage_options=storage_options)
        return named

    def write(
        self,
        model: "Classifier",
        scene: "xr.DataArray",
        storage_options: dict[str, Any],
        progress: Progress,
        command: str,
    ) -> "pd.DataFrame":
        """Write the map, then the report. Return the areas that were written."""
        from vbwmm_dask.io.tables.label_map import LabelMap
        from vbwmm_dask.io.writers.dispatch import write_counted_map
        from vbwmm_dask.io.writers.output import Output
        from vbwmm_dask.maps.areas import area_table

        layers = {"confidence": self.confidence, "probability": self.probabilities}
        result, report = model._predicted(scene, {}, **layers, for_report=bool(self.report)), None
        if self.report:
            from vbwmm_dask.views.report import Report

            report = Report(model, scene, LabelMap.of(result), result)
        output = Output(self.output, self.overwrite, storage_options)
        with reporting("write", progress):
            sieve = self.min_area, self.min_pixels
            stack, areas = write_counted_map(result, output, *sieve, report and report.overview)
        if report and self.report:
            labels = LabelMap.of(result["labels"].assign_attrs(stack.layers["labels"].attrs))
            report.write(replace(output, location=self.report), labels, areas, command, progress)
        return area_table(stack, areas, no_data=stack.is_dated)
