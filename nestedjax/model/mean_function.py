"""A mean function of the user's own: mini-batches of its likelihood, and the precision of its parameters."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from nestedjax.design.design import Design
from nestedjax.design.parameters import components
from nestedjax.design.partitions import Partition
from nestedjax.design.replacements import Replacements, column, rowwise_problem
from nestedjax.errors import InputError
from nestedjax.likelihood.criteria import coef_covariance, split
from nestedjax.likelihood.information import invert_information
from nestedjax.likelihood.problem import Problem
from nestedjax.likelihood.residuals import block_loglik, solve
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.effects import Effect
from nestedjax.support.memory import require_memory


class Blocks:
    """The independent sets of rows of a model, for mini-batches. In a nested model, its outermost groups.

    A mini-batch is an array of block numbers, which may be traced. Every block is padded to the size of the
    largest, so that all batches of one length share a compiled program. `len` gives the number of blocks.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> model.blocks
        Blocks(17 blocks of at most 4 rows)
    """

    def __init__(self, design: Design) -> None:
        design.require_linear("A mini-batch", "Use model.residual_loglik on all rows.")
        if design.covariances:
            raise InputError(
                "A known covariance ties the groups together, so they form no independent blocks. Use "
                "model.residual_loglik on all rows."
            )
        blocks = reduce(Partition.join, [term.partition for term in design.terms])
        if blocks.count == 1:
            raise InputError(
                "The crossed terms link all rows, so they form no independent blocks. Use "
                "model.residual_loglik on all rows."
            )
        sizes = np.bincount(blocks.codes)
        columns = sum(term.width + 1 for term in design.terms) + 2
        require_memory(
            columns * blocks.count * sizes.max(),
            f"{blocks.count:,} blocks of {sizes.max():,} rows",
            "Use model.residual_loglik on all rows.",
        )
        within = np.arange(sizes.max())
        present = within < sizes[:, None]
        places = (np.cumsum(sizes) - sizes)[:, None] + np.where(present, within, 0)
        rows = np.argsort(blocks.codes, kind="stable")[places]
        root_weights = design.whitening(np.ones(design.n))[rows] * present
        effects = []
        for term in design.terms:
            local = blocks.on(term.partition).ranks()[term.partition.codes].astype(np.int32)
            z = (term.columns()[:, rows] * root_weights).swapaxes(0, 1)
            effects.append(Effect(local[rows], z, int(local.max()) + 1, term.slots))  # type: ignore[arg-type]
        self._design, self._rows, self._arrays = design, rows, (tuple(effects), root_weights)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Blocks({len(self)} blocks of at most {self._rows.shape[1]} rows)"

    def rows(self, batch: ArrayLike) -> Array:
        """Return the positions of a batch's rows among the model's, as a vector. Padding repeats a row.

        Args:
            batch: Block numbers, from 0.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> model.blocks.rows([0, 2]).tolist()
            [0, 1, 2, 3, 8, 9, 10, 11]
        """
        return jnp.asarray(self._rows)[self._checked(batch)].ravel()

    def loglik(
        self,
        variances: ArrayLike,
        residuals: ArrayLike,
        batch: ArrayLike,
        *,
        covariances: ArrayLike | None = None,
    ) -> Array:
        """Return a batch's part of `Model.residual_loglik`. The parts of all blocks add up to the whole.

        Args:
            variances: In the order of `model.variance_names`.
            residuals: The response less its mean, at `rows(batch)`.
            batch: Block numbers, from 0. A traced one that is out of range gives NaN.
            covariances: Those of correlated terms.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> residuals = (model.y - model.x @ [-174.0, 4.41])[model.blocks.rows([0, 2])]
            >>> round(float(model.blocks.loglik([1800.0, 875.0], residuals, [0, 2])), 1)
            -39.2
        """
        chosen = self._checked(batch)
        flat = column("residuals, at blocks.rows(batch),", residuals, chosen.size * self._rows.shape[1])
        return _batch_loglik(self._arrays, chosen, flat, components(self._design, variances, covariances))

    def _checked(self, batch: ArrayLike) -> Array:
        chosen = jnp.asarray(batch)
        valid = chosen.ndim == 1 and chosen.dtype.kind in "iu"
        if valid and not isinstance(chosen, jax.core.Tracer):
            valid = bool(np.all(np.isin(chosen, np.arange(len(self)))))
        if not valid:
            raise InputError(f"A batch must be a vector of block numbers, from 0 to {len(self) - 1}.")
        return chosen


@quick_jit
def _batch_loglik(
    arrays: tuple[tuple[Effect, ...], Array], batch: Array, residuals: Array, at: Array
) -> Array:
    effects, root_weights = jax.tree.map(lambda array: array[batch], arrays)
    parts = jax.vmap(block_loglik, (0, 0, 0, None))(
        effects, root_weights, residuals.reshape(root_weights.shape), at
    )
    return jnp.sum(jnp.where((batch >= 0) & (batch < len(arrays[1])), parts, jnp.nan))


def mean_covariance(design: Design, mean: Callable[[Any], Array], parameters: Any, at: Array) -> Array:
    """Return (JᵀV⁻¹J)⁻¹, with J the Jacobian of a mean in its flattened parameters."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters))
    cure = "so they have no standard errors. Fix some of them, or use a simpler mean."
    if flat.size >= design.n:
        raise InputError(f"The mean has {flat.size:,} parameters for {design.n:,} rows, {cure}")
    jacobian = jax.jacfwd(lambda point: column("The mean", mean(unflatten(point)), design.n))(flat)
    if design.is_structured:
        covariance = _solved_covariance(design.problem(), jacobian.T, at)
    else:
        covariance = _covariance(Replacements(rowwise_problem(design), x=jacobian.T), at)
    if not isinstance(covariance, jax.core.Tracer) and not np.isfinite(covariance).all():
        raise InputError(
            f"The mean's derivatives in its parameters are not finite, or not independent, {cure}"
        )
    return covariance


@quick_jit
def _covariance(linearised: Replacements, at: Array) -> Array:
    return coef_covariance(linearised.problem().blank(), at)


@quick_jit
def _solved_covariance(problem: Problem, columns: Array, at: Array) -> Array:
    """Do the same where the rows are the cells, and X cannot be replaced."""
    (ratios, residual), whitened = split(at), jax.vmap(problem.compression.whiten)(columns)
    return residual * invert_information(
        jax.vmap(lambda own: solve(problem, own, ratios))(whitened) @ whitened.T
    )
