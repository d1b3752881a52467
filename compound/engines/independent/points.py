"""One model's values at points, each held to the tolerance relative to its own size."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.independent.batches import inverted_tail, invertible, lattice_law
from compound.engines.independent.near_zero import density_near_zero
from compound.engines.inversion.annual import net_estimate
from compound.engines.inversion.delay.split import expandable
from compound.engines.inversion.gross import gross_estimate
from compound.engines.inversion.search.answers import ALIASING
from compound.flat.batch import Batch
from compound.flat.support import Ends
from compound.law import Law
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import NOTHING, Estimated, Tail

# The series' quadrature moves the total by a share of the tolerance. A steep tail magnifies that, and needs this less.
_STEEP_SHARE = 1e-3
# A tail below this is too faint for a lattice to have its digits.
_FAINT = 1e-7


class _Attempts:
    """Values at rising points. Each way that is tried takes those at which the ways before it missed the tolerance."""

    def __init__(self, ends: Ends, name: str, x: Floats, tolerance: float) -> None:
        self.name, self._tolerance = name, tolerance
        self.x, self._position = np.unique(x, return_inverse=True)
        self._found = ends.settle(name, self.x)

    def attempt(self, way: Callable[[Floats], Estimated], among: Booleans | bool = True) -> None:
        if (wanted := np.flatnonzero(self._found.misses(self._tolerance) & among)).size:
            self._found.improve(wanted, way(self.x[wanted]))

    def result(self) -> Estimated:
        """In the order in which the points were given."""
        value, error = self._found
        return Estimated(np.where(abs(value) + error < NOTHING, 0.0, value)[self._position], error[self._position])


class Points:
    """The ways to a value, the cheapest first, and what they keep between calls."""

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        self.model, self.batch, self.tolerance = model, Batch(model), tolerance
        self.has_annual_terms = any(cell.annual for cell in model.cells)

    @cached_property
    def lattice(self) -> Law:
        return lattice_law(self.model, self.tolerance)

    @cached_property
    def ends(self) -> Ends:
        return Ends.of(self.model)

    @cached_property
    def _gross(self) -> "Points":
        """The only cell, before its annual terms."""
        cell = self.model.cells[0].model_copy(update={"annual": None})
        return Points(self.model.model_copy(update={"cells": (cell,)}), self.tolerance)

    def estimate(self, name: str, x: Floats) -> Estimated:
        """`sf`, `cdf`, `pdf` or `stop_loss`, by its name."""
        if name in ("sf", "cdf"):  # up to the least total above 0, they are what they are at 0
            x = np.where(x < self.ends.least_positive * (1 - SAME_ATOM), 0.0, x)
        values = _Attempts(self.ends, name, x, self.tolerance)
        if not self.has_annual_terms:
            self._without_annual_terms(values)
            return values.result()
        if len(self.model.cells) == 1:
            values.attempt(self._net_stop_loss, name == "stop_loss")
            values.attempt(lambda x: net_estimate(self.batch, name, x, self._gross.estimate))
        values.attempt(partial(self._on_lattice, name))
        return values.result()

    def atoms(self, x: Floats) -> Estimated:
        """The atom at 0 is the cdf there. The lattice lists the others, and tilting finds those too small for it."""
        values = _Attempts(self.ends, "pmf", x, self.tolerance)
        values.attempt(partial(self.estimate, "cdf"), values.x == 0)
        values.attempt(lambda x: self.lattice.estimate_atoms(x))
        values.attempt(self._atoms_by_tilting, not self.has_annual_terms)
        values.attempt(self._atoms_by_tail)
        return values.result()

    def _by_series(self, values: _Attempts) -> tuple[Floats, Booleans]:
        """Try the compiled series. Returns the tail that it saw at each point, or NaN; and where it converged."""
        sf, converged = np.full(values.x.size, math.nan), np.zeros(values.x.size, dtype=bool)

        def series(x: Floats, share: float = 1.0, expanded: bool = False) -> Estimated:
            at = np.searchsorted(values.x, x)
            found, sf[at], settled = gross_estimate(self.batch, values.name, x, share * self.tolerance, expanded)
            converged[at] |= settled & (not expanded)
            return found

        if invertible(self.model):
            values.attempt(partial(series, expanded=True), expandable(self.model))
            values.attempt(series)
            above_aliasing = (values.name != "cdf") | ((1 - sf) * self.tolerance > ALIASING)
            values.attempt(partial(series, share=_STEEP_SHARE), converged & above_aliasing)
        return sf, converged

    def _without_annual_terms(self, values: _Attempts) -> None:
        name, x, near_zero = values.name, values.x, partial(density_near_zero, self.model)
        sf, converged = self._by_series(values)
        values.attempt(near_zero, (x == 0) & (name == "pdf"))

        # The series misses either beside a kink, which the lattice resolves, or in a faint tail, which needs a tilt.
        kinked = ~converged & ~(np.minimum(sf, 1 - sf) < _FAINT) & (x > 0)
        values.attempt(partial(self._on_lattice, name), kinked)
        in_lower_tail = sf > self._chance_of_a_loss() / 2 if name == "pdf" else np.full(x.size, name == "cdf")
        values.attempt(partial(self._by_tilting, name, upper=False), in_lower_tail)
        values.attempt(partial(self._by_tilting, name, upper=True), ~in_lower_tail)

        values.attempt(near_zero, name == "pdf")
        values.attempt(partial(self._on_lattice, name), ~kinked)

    def _chance_of_a_loss(self) -> Floats:
        return self.estimate("sf", np.zeros(1)).value

    def _net_stop_loss(self, x: Floats) -> Estimated:
        return Estimated.of(Tail(*inverted_tail(self.batch, x[None], self.tolerance)[0][:, 0]), "stop_loss")

    def _on_lattice(self, name: str, x: Floats) -> Estimated:
        return self.lattice.estimate(name, x)

    def _by_tilting(self, name: str, x: Floats, upper: bool) -> Estimated:
        from compound.engines.inversion.tilted.series import tilted

        return tilted(self.model, name, x, upper, self.tolerance)

    def _atoms_by_tilting(self, x: Floats) -> Estimated:
        from compound.engines.inversion.tilted.series import tilted_atoms

        return tilted_atoms(self.model, x, self.tolerance)

    def _atoms_by_tail(self, x: Floats) -> Estimated:
        """No atom is more than the tail just below it, which may be nothing."""
        sf, error = self.estimate("sf", x * (1 - 4 * SAME_ATOM))
        return Estimated(np.zeros(x.size), abs(sf) + error)
