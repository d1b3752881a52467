"""A method and a tolerance, applied to batches; the losses at which a cdf is stored; and every method side by side."""

from compound.solver.solver import Solver, warm_up

__all__ = ["Solver", "warm_up"]
