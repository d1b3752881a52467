"""One model by every method, each timed."""

import importlib
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba.core import event

from compound.arrays import Floats
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.methods.registry import METHODS, method_from
from compound.models.portfolio import Portfolio
from compound.results import Figures
from compound.solver.solver import Solver

# A first call also pays for imports and tables, which would swamp a run this short, so it is timed again.
_SHORT = 1.0


class Trial(NamedTuple):
    """What a method made of a model."""

    #: One entry a level, and NaN where the method refused.
    figures: Figures
    #: Its reasons, by the level's position.
    refusals: dict[int, str]
    tolerance: float
    seconds: float

    def gave(self, position: int) -> bool:
        return position not in self.refusals

    def reasons(self, levels: Sequence[float]) -> list[str]:
        """The refusals in words, with the level unless one reason holds for all."""
        if len(self.refusals) == len(levels) and len(set(self.refusals.values())) == 1:
            return [self.refusals[0]]
        return [f"at {levels[position]:.15g}, {reason}" for position, reason in self.refusals.items()]


def solvers(chosen: Solver) -> list[Solver]:
    """Every method with its defaults, except that `chosen` keeps its options and tolerance.

    Monte Carlo has no tolerance, so it stops after its first few seconds: on a heavy tail it could go on for minutes.
    """
    defaults = (Solver(method_from(name), math.inf if name == "monte_carlo" else None) for name in METHODS)
    return [chosen if solver.method.name == chosen.method.name else solver for solver in defaults]


def trial(solver: Solver, model: Portfolio, levels: Sequence[float]) -> Trial:
    """The time leaves out compiling, and loading compiled code."""
    importlib.import_module("scipy.stats")  # several methods import it late, and it takes seconds
    first = _timed(solver, model, np.array(levels))
    return _timed(solver, model, np.array(levels)) if first.seconds < _SHORT else first


def _timed(solver: Solver, model: Portfolio, levels: Floats) -> Trial:
    compiling: list[float] = []
    start = time.perf_counter()
    with event.install_timer("numba:compiler_lock", compiling.append):
        figures, refusals = _solve(solver, model, levels)
    return Trial(figures, refusals, solver.tolerance_for(model), time.perf_counter() - start - sum(compiling))


def _solve(solver: Solver, model: Portfolio, levels: Floats) -> tuple[Figures, dict[int, str]]:
    figures = Figures.blank(levels.size)
    try:
        solver.check(model)
    except ModelError as error:
        return figures, dict.fromkeys(range(levels.size), str(error))
    together = solver.figures(Batch(model), levels)
    if not together.failures or levels.size == 1:
        return together.at(0), together.failures
    refusals = {}
    for position in range(levels.size):  # one level that is too low for a method must not hide the others
        alone = solver.figures(Batch(model), levels[position : position + 1])
        figures.put(position, alone.at((0, 0)))
        if alone.failures:
            refusals[position] = alone.failures[0]
    return figures, refusals
