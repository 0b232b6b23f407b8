"""The VE step on one block, as dask calls it.

Each function depends only on the block's features and the `Rule`. No responsibilities are kept
between iterations, so a lost task can simply run again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.kernels.features.freeman_durden import N_MECHANISMS, freeman_durden
from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.simd.image import Image, Window, core_of, tiles
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood, Sums
from vbwmm_dask.kernels.ve_step.solver import EXACT, PRUNED, Solver, Tile
from vbwmm_dask.kernels.ve_step.solver import halo_of as halo_of

# A window reaches into the next vector only, and halos must stay small beside a block.
MAX_RADIUS = 7
MAX_SWEEPS = 16
# With no more classes than this, a spatial pass has too little to skip to be worth an error.
# The second count is for a prior without `keeps_lines`, whose saved models must keep their maps.
_FEW_CLASSES, _FEW_CLASSES_WITHOUT_LINES = 4, 8
# A score that no class recovers from, yet finite in float32.
_BARRED = -1e30
_PROBABILITIES = {"confidence", "probability"}


@dataclass(frozen=True)
class Rule:
    """The decision rule: all that a pass needs to find responsibilities.

    Without `prior` they are the softmax of each pixel's scores, Eq. (28). With it they start from
    the scores of a wide window and take `sweeps` updates; see docs/model.md, "The spatial model".
    Unless `dense`, each pixel drops the components with next to no responsibility there.
    `assignments` gives each component the class that it counts for in a map. By default each is a
    class.
    """

    coefficients: Coefficients
    prior: Neighbourhood | None = None
    sweeps: int = 0
    assignments: tuple[int, ...] | None = None
    dense: bool = False

    @property
    def halo(self) -> int:
        return halo_of(self.prior, self.sweeps)

    def solver(self) -> Solver:
        few = _FEW_CLASSES if self.prior and self.prior.keeps_lines else _FEW_CLASSES_WITHOUT_LINES
        is_pruned = self.prior and not self.dense and self.coefficients.n_classes > few
        return Solver(self.coefficients, self.prior, self.sweeps, PRUNED if is_pruned else EXACT)


def _tiles_with_data(block: Features, rule: Rule) -> Iterator[tuple[Tile, Window]]:
    """Each tile with its window in the block's core."""
    image, halo = block.weighted, block.halo
    if halo < rule.halo:
        raise ValueError(f"the rule needs a halo of {rule.halo}, and the block has {halo}")
    # Wider tiles lose less to their halos, until the rows in use no longer fit the cache.
    width = max(512, 16 * halo)
    for padded, core in tiles(image.rows, image.cols, halo, width, 2 * width):
        tile = Tile(image, padded, halo)
        if not tile.is_empty:
            yield tile, core


def _sums_of(block: Features, rule: Rule, image: Image, used: Coefficients) -> Sums:
    solver, nothing = rule.solver(), Sums.of(used.new_accumulator(), used, 0.0)
    parts = (solver.sums(tile, of=(image, used)) for tile, _ in _tiles_with_data(block, rule))
    return sum(parts, nothing)


def block_sums(block: Features, rule: Rule) -> Sums:
    """The VE step on a block: the sums over its core, and its parts of the bound."""
    sums = _sums_of(block, rule, block.weighted, rule.coefficients)
    return replace(sums.totalling(block.n_valid), n_repaired=block.n_repaired)


def block_plain_sums(block: Features, rule: Rule, plain: Coefficients) -> Sums:
    """The statistics of the unweighted pixels, under the responsibilities that `rule` gives.

    Only a texture's statistics depend on `plain`, the classes as unweighted pixels see them.
    """
    return replace(_sums_of(block, rule, block.plain, plain), entropy=0.0, dirichlet=0.0)


def block_sums_unweighted(block: Features, rule: Rule) -> Sums:
    """A pass as if there were no covariance similarity."""
    return block_sums(replace(block, weighted=block.plain), rule)


def block_labels(block: Features, rule: Rule) -> np.ndarray:
    """Each pixel's most probable class from 1, or 0 where it is invalid."""
    return block_outputs(block, rule)["labels"]


def block_outputs(block: Features, rule: Rule, *names: str) -> dict[str, np.ndarray]:
    """A block's `labels`, and the other images that are named.

    `confidence` and `probability` (class, y, x) are NaN where a pixel is invalid. `components` are
    the labels as if each component were a class.
    """
    if rule.coefficients.mechanisms is not None:
        return _outputs_by_mechanism(block, rule, *names)
    solver, outputs = rule.solver(), {}
    assignments = np.array(rule.assignments or range(rule.coefficients.n_classes))
    for name in ("labels", *names):
        classes = [assignments.max() + 1] if name == "probability" else []
        dtype = np.float32 if name in _PROBABILITIES else np.uint8
        outputs[name] = np.zeros((*classes, *block.core_shape), dtype)
    for tile, core in _tiles_with_data(block, rule):
        found = solver.classify(tile, assignments, names)
        for name, image in outputs.items():
            image[..., *core] = found[name]
    for name in outputs.keys() & _PROBABILITIES:
        np.copyto(outputs[name], np.nan, where=outputs["labels"] == 0)
    return outputs


def _outputs_by_mechanism(block: Features, rule: Rule, *names: str) -> dict[str, np.ndarray]:
    """A pixel chooses among the classes of its dominant mechanism; among all if there are none."""
    used, outputs = rule.coefficients, dict[str, np.ndarray]()
    dominant = freeman_durden(block.plain.pixels[0, :, *core_of(block.halo)]).argmax(axis=0)
    for mechanism in range(N_MECHANISMS):
        is_own = np.asarray(used.mechanisms) == mechanism
        own = Coefficients(used.linear, offset=_BARRED * (~is_own & is_own.any()))
        for name, image in block_outputs(block, replace(rule, coefficients=own), *names).items():
            outputs[name] = np.where(dominant == mechanism, image, outputs.get(name, image))
    return outputs
