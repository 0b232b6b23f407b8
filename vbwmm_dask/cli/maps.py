"""The map that `classify` and `predict` write."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from vbwmm_dask.cli.messages import one_line
from vbwmm_dask.cli.options import Overwrite, not_empty, output_option
from vbwmm_dask.cli.progress import writing
from vbwmm_dask.cli.targets import Named, outputs_of
from vbwmm_dask.core.progress import Progress
from vbwmm_dask.io.files import without_secrets

if TYPE_CHECKING:
    import xarray as xr

    from vbwmm_dask.classifiers.base import Classifier


@dataclass(frozen=True)
class MapOptions:
    output: Annotated[
        str,
        output_option(
            "--output -o", "MAP", "The map, ending in .tif, .zarr or .nc.", callback=not_empty
        ),
    ]
    confidence: Annotated[
        bool, output_option("--confidence", None, "Also write each pixel's largest probability.")
    ] = False
    probabilities: Annotated[
        bool, output_option("--probabilities", None, "Also write every class's probability.")
    ] = False
    overwrite: Overwrite = False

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
        return outputs_of(self.output, flags)

    def check(
        self,
        storage_options: dict[str, Any],
        scene: "xr.DataArray | None" = None,
        n_classes: int = 1,
    ) -> None:
        """Check the path, and with a scene also the free space."""
        from vbwmm_dask.io.writers import check_output

        check_output(
            self.output,
            self.overwrite,
            shape=(0, 0) if scene is None else (scene.sizes["y"], scene.sizes["x"]),
            confidence=self.confidence,
            n_probabilities=n_classes * self.probabilities,
            storage_options=storage_options,
        )

    def write(
        self,
        model: "Classifier",
        scene: "xr.DataArray",
        storage_options: dict[str, Any],
        progress: Progress,
    ) -> "xr.DataArray":
        """Write the map, and return its lazy labels."""
        from vbwmm_dask.io.writers import write_map

        result = model.predict_dataset(
            scene, confidence=self.confidence, probability=self.probabilities
        )
        write_map(
            result,
            self.output,
            overwrite=self.overwrite,
            progress=writing(progress),
            storage_options=storage_options,
        )
        return result["labels"]
