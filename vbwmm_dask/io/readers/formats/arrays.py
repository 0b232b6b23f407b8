"""MATLAB's .mat and NumPy's .npy and .npz, in which benchmark scenes are often shared.

Nothing is unpickled.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod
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
    stored, cells = _hdf5_variables(file) if file.read(0, 10) == b"MATLAB 7.3" else (None, {})
    if stored is not None and not cells:
        dataset = _dataset(stored, file)
        product = store.list_stored(dataset, file, "hdf5", "", options, format, True)
    elif file.suffix == ".npy" and file.is_on_disk:
        array = np.load(file.location, "r", allow_pickle=False)
        dataset = _dataset({file.stem: store.placeholder(array.shape, array.dtype)}, file)
        product = store.list_stored(dataset, file, "npy", "", options, format)
    else:
        variables = {
            name: store.placeholder(values.shape, values.dtype).copy(data=values)
            for name, values in cells.items() or _loaded(file)
        }
        dataset = _dataset(variables, file)
        product = xarray_bands.list_dataset(dataset, memory.held, options, file, format)
    return _with_stack_named(replace(product, files=[file], frame=None), dataset, options)


def _dataset(variables: Mapping[str, xr.Variable], file: File) -> xr.Dataset:
    """The images, with the basis that their names or the file's give. Ground truth is left out."""
    paths = [path for path, v in variables.items() if _is_image(v.shape)]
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


def _is_image(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and prod(shape) > 16


def _letter_in(name: str) -> str | None:
    """T or C, if the name says coherency or covariance, and not C-band or land cover."""
    pattern = r"(?<![A-Z])(?:([TC])[2-4]?(?![A-Z\d]|.BAND)|(COH)|COV(?!ER))"
    found = re.search(pattern, name.upper())
    return found and (found[1] or ("T" if found[2] else "C"))


def _hdf5_variables(file: File) -> tuple[dict[str, xr.Variable], dict[str, np.ndarray]]:
    """The arrays of version 7.3 by path, and its cell arrays, loaded if no array can be a scene."""
    with nd_arrays.open_hdf5(file) as root:
        nodes, stored, cells = dict(_hdf5_arrays(root)), {}, {}
        for path, node in nodes.items():
            if node.dtype.kind in "iufV":
                dtype = np.complex64 if node.dtype.names else node.dtype
                chunks = node.chunks and node.chunks[::-1]
                stored[path] = store.placeholder(node.shape[::-1], dtype, chunks=chunks)
        if any(v.ndim > 3 or is_known_name(str(n)) for n, v in _dataset(stored, file).items()):
            return stored, {}
        total = 0
        for path, node in nodes.items():
            parts = [root[link] for link in node[()].T.flat] if node.dtype.kind == "O" else []
            is_numeric = all(getattr(p, "shape", None) and p.dtype.kind in "fV" for p in parts)
            if is_numeric and len({part.shape for part in parts}) == 1:
                _check_loadable(total := total + sum(part.nbytes for part in parts), file)
                values = np.array([_as_complex(part[()]).T for part in parts])
                cells[path] = values.reshape(*node.shape[::-1], *values.shape[1:]).squeeze()
    return stored, {path: v for path, v in cells.items() if v.ndim > 2 and _is_image(v.shape)}


def _hdf5_arrays(group: Any) -> Iterator[tuple[str, Any]]:
    """A structure is a group. So is #refs#, which holds the contents of cells."""
    for name, node in group.items():
        if getattr(node, "shape", None):
            yield node.name[1:], node
        elif hasattr(node, "items") and not name.startswith("#"):
            yield from _hdf5_arrays(node)


def _as_complex(values: np.ndarray) -> np.ndarray:
    """Join MATLAB's pairs of real and imaginary parts. Real values stay as they are."""
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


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
