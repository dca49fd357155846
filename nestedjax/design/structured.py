"""A design with structured errors or terms, or with no random term; and the choice between the two kinds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.design.basis import Compressed, compress
from nestedjax.design.cliques import distinct_columns
from nestedjax.design.crossing import effect_of
from nestedjax.design.design import Design
from nestedjax.design.distinguishing import require_distinguishable
from nestedjax.design.error_layout import ErrorLayout
from nestedjax.design.henderson import correlated_structure
from nestedjax.design.lattice import plan_lattice
from nestedjax.design.parameter_maps import StructuredParameters
from nestedjax.design.partitions import Partition
from nestedjax.design.shaped_terms import is_shaped, shape_terms
from nestedjax.design.sparsity import is_large
from nestedjax.errors import InputError
from nestedjax.formula.frame import Frame
from nestedjax.likelihood.problem import Problem
from nestedjax.runtime.padding import Padding
from nestedjax.structures.shapes import ShapedEffect
from nestedjax.support.memory import MOST_DENSE

# The sparse equations have a parameter for each pair of the errors' positions.
_MOST_POSITIONS = 10


def design_for(frame: Frame, covariances: Mapping[str, Any] | None = None, refitted: bool = False) -> Design:
    """Analyse a frame, as the kind of design that it is. `refitted` says that many fits will follow."""
    structured = frame.residual is not None or not frame.terms or any(map(is_shaped, frame.terms))
    return (StructuredDesign if structured else Design)(frame, covariances, refitted)


class StructuredDesign(Design):
    """A design whose rows are its cells, and whose ratios end with correlations and the like.

    The residual variance among its components is that of the first level, or of a row of typical size.

    Attributes:
        layout: The errors.
        shaped: The terms' shapes.
    """

    is_structured = True

    def _analyse(self) -> None:
        frame = self.frame
        if frame.residual is not None and "residual" in self.covariances:
            raise InputError(
                "The errors have both a known covariance and a structure to estimate. Give one of "
                "covariances={'residual': ...} and residual=. Known weights combine with either."
            )
        self.shaped = shaped = shape_terms(self.terms)
        self.terms, self.layout = shaped.terms, ErrorLayout(frame.residual, self.n, shaped.size)
        self._positions = self._sparse_positions()
        if self._positions is None:
            self.compressed = compress(frame, self.terms, self.whitening, True)
        else:
            from nestedjax.design.sparse_errors import shaped_design

            self.compressed = shaped_design(frame, self.terms, self.whitening)
        self.variance_names = (*shaped.variance_names, *self.layout.variance_names)
        self.covariance_names = (*shaped.covariance_names, *self.layout.covariance_names)
        self.bounds = shaped.bounds | self.layout.bounds
        self.parameters = StructuredParameters(shaped.shapes, self.layout.parameters)
        require_distinguishable(self)

    def _sparse_positions(self) -> Partition | None:
        """Group the rows by their position and variance, if the sparse structure serves and is cheaper."""
        if self.whitening.error_root is not None or not is_large(self.frame, self.terms):
            return None
        positions = distinct_columns(
            [np.asarray(self.layout.errors.classes)[: self.n], *self.layout.places.positions]
        )
        if positions.count <= _MOST_POSITIONS:
            return positions
        if any(term.known and len(term.known.levels) * self.n > MOST_DENSE for term in self.terms):
            raise InputError(
                f"Beside a known covariance this large, the errors may have at most {_MOST_POSITIONS} "
                f"times, traits or variances, and these have {positions.count:,}. Use fewer, give known "
                "weights=, or model the correlation by a random term."
            )
        return None

    @property
    def to_user(self) -> np.ndarray:  # type: ignore[override]
        """There is none, so whatever needs it is refused."""
        raise self.refusal("This", "Use the methods 'satterthwaite', 'profile' or 'bootstrap', or simulate.")

    from_user = to_user  # type: ignore[assignment]

    @property
    def groups(self) -> dict[str, int]:
        residual = self.frame.residual
        named = residual is not None and residual.group is not None
        return super().groups | ({residual.group: self.layout.groups.count} if named else {})  # type: ignore

    @property
    def footprint(self) -> float:
        return self.cost / 2 + 1000

    def padded(self, padding: Padding, thorough: bool = False) -> Design:
        return self

    def padding(self, single: bool) -> Padding:
        return Padding(False)

    def _built(self, single: bool, rowwise: bool) -> tuple[Problem, float]:
        if rowwise:
            raise self.refusal("Replacing or deleting rows", "Build a new model on the changed data.")
        problem, cost = self._only_problem
        return replace(problem, unroll=not single), cost

    @cached_property
    def _only_problem(self) -> tuple[Problem, float]:
        design: Compressed = self.compressed
        effects = tuple(
            ShapedEffect(**vars(effect), shape=shape) if is_shaped(term.source) else effect
            for term, shape, effect in zip(
                self.terms,
                self.shaped.shapes,
                (effect_of(own, Padding(False)) for own in design.terms),
                strict=True,
            )
        )
        structure: Any
        if self._positions is None:
            structure, cost = correlated_structure(design, effects, self.layout, self.size)
        else:
            from nestedjax.design.sparse_errors import shaped_structure

            structure, cost = shaped_structure(design, self.shaped.shapes, self.layout, self._positions)
        cone, lattice = plan_lattice(design.outline, self.shaped, self.layout.errors, cost)
        return self._problem(design, False, structure, effects, cone, lattice), cost
