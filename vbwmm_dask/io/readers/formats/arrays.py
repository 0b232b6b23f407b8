"""MATLAB's .mat and NumPy's .npy and .npz, in which benchmark scenes are often shared.

Nothing is unpickled.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any
from zipfile import ZipFile

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import MAX_DIM, Layout
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.io.readers import memory, nd_arrays, xarray_bands
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of
from vbwmm_dask.io.readers.bands.band_sets import layout_named
from vbwmm_dask.io.readers.bands.product import Band, Options, Product
from vbwmm_dask.io.readers.formats import store
from vbwmm_dask.io.storage import matlab
from vbwmm_dask.io.storage.files import File

# Old .mat files and .npz files cannot be read in windows, so they are loaded on opening.
MAX_LOADED_BYTES = 4 * 2**30
_SAMPLED_SIDE = 32


def claims(file: File) -> bool:
    return file.suffix in (".mat", ".npy", ".npz") and not file.is_dir()


def open_product(file: File, options: Options) -> Product:
    file, format = file.stamped(), "MATLAB" if file.suffix == ".mat" else "NumPy"
    if file.read(0, 10) == b"MATLAB 7.3":
        with nd_arrays.open_hdf5(file) as root:
            dataset, has_cells = _dataset(dict(_hdf5_variables(root)), file), "#refs#" in root
        has_scene = any(v.ndim > 2 or is_known_name(str(name)) for name, v in dataset.items())
        if has_cells and not (has_scene or options.bands):
            raise InputError(f"{file} has cell arrays, which cannot be read. Save it with -v7.")
        product = store.list_stored(dataset, file, "hdf5", "", options, format)
    elif file.suffix == ".npy" and file.is_on_disk:
        array = np.load(file.location, "r", allow_pickle=False)
        dataset = _dataset({file.stem: store.placeholder(array.shape, array.dtype)}, file)
        product = store.list_stored(dataset, file, "npy", "", options, format)
    else:
        variables = {
            name: store.placeholder(values.shape, values.dtype).copy(data=values)
            for name, values in _loaded(file)
        }
        dataset = _dataset(variables, file)
        product = xarray_bands.list_dataset(dataset, memory.held, options, file, format)
    return _with_stack_named(replace(product, files=[file], frame=None), dataset, options)


def _dataset(variables: Mapping[str, xr.Variable], file: File) -> xr.Dataset:
    """The images, with the basis that their names or the file's give. Ground truth is left out."""
    paths = [path for path, v in variables.items() if v.ndim > 1 and v.size > MAX_DIM**2]
    uses = Counter(path.rpartition("/")[2] for path in paths)
    images, letters = {}, {}
    for path in paths:
        # A field is named after its structure too if it must be: T_before and T_after.
        words = path.split("/")[::-1]
        name = words[0] if uses[words[0]] == 1 else "_".join(words)
        images[name], letters[name] = variables[path], _letter_in("_".join(words))
        images[name].encoding[store.STORED_PATH] = path
    stacks = {name: v for name, v in images.items() if v.ndim > 2 and v.dtype.kind in "fc"}
    if not any(is_known_name(name) for name in images):
        images = {name: v for name, v in stacks.items() if letters[name]} or stacks or images
    for name, variable in images.items():
        if variable.ndim == 3 and variable.shape[1] == variable.shape[2] <= MAX_DIM:
            raise InputError(
                f"{file} holds a list of matrices {variable.shape}, which has no rows and columns. "
                "Reshape it to (rows, columns, d, d)."
            )
        if letter := letters[name] or _letter_in(file.stem):
            variable.attrs["basis"] = letter
    return xr.Dataset(images)


def _letter_in(name: str) -> str | None:
    """T or C, if the name says coherency or covariance, and not C-band or land cover."""
    pattern = r"(?<![A-Z])(?:([TC])[2-4]?(?![A-Z\d]|.BAND)|(COH)|COV(?!ER))"
    found = re.search(pattern, name.upper())
    return found and (found[1] or ("T" if found[2] else "C"))


def _hdf5_variables(group: Any) -> Iterator[tuple[str, xr.Variable]]:
    """The arrays of version 7.3 by path. A structure is a group, and so is #refs#, for cells."""
    for name, node in group.items():
        if hasattr(node, "items") and not name.startswith("#"):
            yield from _hdf5_variables(node)
        elif getattr(node, "shape", None) and node.dtype.kind in "iufV":
            dtype = np.complex64 if node.dtype.names else node.dtype
            chunks = node.chunks and node.chunks[::-1]
            yield node.name[1:], store.placeholder(node.shape[::-1], dtype, chunks=chunks)


def _loaded(file: File) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays of a file that cannot be read in windows."""
    with file.open() as stream:
        sizes = [i.file_size for i in ZipFile(stream).infolist()] if file.suffix == ".npz" else []
        _check_loadable(sum(sizes) or file.size(), file)
        stream.seek(0)
        if file.suffix != ".mat":
            content = np.load(stream, allow_pickle=False)
            found = content.items() if sizes else [(file.stem, content)]
        elif 0 in file.read(0, 4):  # Version 4, which SciPy reads in Python.
            from scipy.io import loadmat

            found = loadmat(stream).items()
        else:
            found = matlab.variables(stream.read(), lambda size: _check_loadable(size, file))
        yield from (
            (n, v) for n, v in found if isinstance(v, np.ndarray) and v.dtype.kind in "iufc"
        )


def _check_loadable(size: int, file: File) -> None:
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"{file} would take {size / 2**30:.0f} GiB or more to load, and the limit is "
            f"{MAX_LOADED_BYTES / 2**30:.0f}. Save it as .npy, or with MATLAB's -v7.3."
        )


def _with_stack_named(product: Product, dataset: xr.Dataset, options: Options) -> Product:
    """Name the bands of an unnamed stack of matrix elements.

    Each customary order is tried on a sample. Only the right one gives positive semi-definite
    matrices.
    """
    bands, named = list(product.bands.values()), layout_named(options.bands)
    orders = _orders(len(bands), bands[0].is_complex) if bands and len(dataset) == 1 else []
    is_named = product.selection is None and not (named and named.has_phase)
    if not orders or len(bands[0].index) != 1 or is_named:
        return product
    sample = _sample(bands)
    shares = [_positive_share(sample, order) for order in orders]
    if max(shares) < 0.5:
        return product
    stated = next(iter(dataset.data_vars.values())).attrs.get("basis")
    letter = named.name[0] if named else stated or ("T" if options.basis == "coherency" else "C")
    names = [letter + name[1:] for name in orders[int(np.argmax(shares))]]
    warn(
        f"{product.origin} does not name its {len(names)} bands. By their values they were read "
        f"as {','.join(names)}. If that is wrong, list them in the bands option."
    )
    renamed = dict(zip(names, bands, strict=True))
    return replace(product, bands=renamed, lacks_basis=not (named or stated))


def _orders(count: int, is_complex: bool) -> list[list[str]]:
    """The customary orders of the element names, for a stack of `count` bands."""
    orders = []
    for dim in (3, 4):
        planes = Layout("covariance", dim).plane_names
        if is_complex:
            planes = [name.removesuffix("_real") for name in planes if "imag" not in name]
            orders.append([f"C{row + 1}{col + 1}" for row, col in np.ndindex(dim, dim)])
        diagonal = [name for name in planes if role_of(name).is_diagonal]
        others = [name for name in planes if name not in diagonal]
        orders += [planes, diagonal + others, diagonal + others[::2] + others[1::2]]
    return [order for order in orders if len(order) == count]


def _sample(bands: list[Band]) -> np.ndarray:
    """Values (band, pixel) from the middle of the image."""
    row, col = (size // 2 for size in bands[0].shape)
    box = Box(row, col, row, col).padded(_SAMPLED_SIDE) & Box(0, 0, *bands[0].shape)
    values = np.array([band.read(box).ravel() for band in bands])
    return values[:, np.isfinite(values).all(axis=0) & values.any(axis=0)]


def _positive_share(sample: np.ndarray, order: list[str]) -> float:
    """The fraction of pixels that are positive semi-definite with the bands in this order."""
    dim = int(max(name[2] for name in order))
    matrices = np.zeros((sample.shape[1], dim, dim), complex)
    for name, values in zip(order, sample, strict=True):
        matrices[:, int(name[1]) - 1, int(name[2]) - 1] += values * (1j if "imag" in name else 1)
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    trace = diagonal.real.sum(axis=1)
    is_real = np.abs(diagonal.imag).sum(axis=1) <= 1e-3 * trace
    is_positive = np.linalg.eigvalsh(matrices, "U")[:, 0] > -1e-3 * trace
    return float(np.mean(is_real & is_positive)) if len(trace) else 0.0
