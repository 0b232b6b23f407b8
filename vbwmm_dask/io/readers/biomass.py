"""ESA BIOMASS level 1: an amplitude GeoTIFF and, for complex products, a phase GeoTIFF."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.files import File
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.band import Band, Coding
from vbwmm_dask.io.readers.gdal import open_raster, raster_bands, raster_georef
from vbwmm_dask.io.readers.product import Options, Product, check_same_shape, product_from_bands

AMPLITUDE_END, PHASE_END = "_i_abs.tiff", "_i_phase.tiff"
FILL = -9999.0


@dataclass(frozen=True, kw_only=True)
class _PolarBand(Band):
    amplitude: Band
    phase: Band

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        amplitude, phase = self.amplitude.read(rows, cols), self.phase.read(rows, cols)
        amplitude[(amplitude == FILL) | (phase == FILL)] = np.nan
        out.real, out.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)


def _bands(path: Path) -> tuple[dict[str, Band], Georef]:
    if not path.exists():
        raise InputError(f"{path} is missing from the BIOMASS product. Copy the product again.")
    file = File.local(path)
    with open_raster(file) as raster:
        names = raster.tags().get("PolarisationsSequence", "HH HV VH VV").split()
        if len(names) != raster.count:
            raise InputError(
                f"{path} has {raster.count} band(s) for {' '.join(names)}. Copy it again."
            )
        return dict(zip(names, raster_bands(raster, file), strict=True)), raster_georef(raster)


def open_biomass(path: Path, options: Options) -> Product:
    stem = path.name.removesuffix(AMPLITUDE_END).removesuffix(PHASE_END)
    amplitudes, georef = _bands(path.with_name(stem + AMPLITUDE_END))
    phase_path = path.with_name(stem + PHASE_END)
    if not phase_path.exists() and "_scs_" not in stem.lower():
        detected = {pol: replace(band, coding=Coding((FILL,))) for pol, band in amplitudes.items()}
        product = product_from_bands(
            detected, options, origin=path, format="BIOMASS DGM", georef=georef
        )
        return replace(product, scale="amplitude")
    phases, bands = _bands(phase_path)[0], {}
    for pol, phase in phases.items():
        amplitude = amplitudes[pol]
        check_same_shape({"the amplitude": amplitude.shape, "the phase": phase.shape}, path.parent)
        bands[pol] = _PolarBand(
            amplitude=amplitude, phase=phase, shape=amplitude.shape, is_complex=True
        )
    return product_from_bands(bands, options, origin=path, format="BIOMASS SCS", georef=georef)
