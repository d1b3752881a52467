"""Checks auto on one model against a method that shares none of its algorithm."""

import math
import warnings
from typing import NamedTuple

import numpy as np

import compound
from compound.engines.lattice.law import LatticeLaw
from compound.flat.cells import mean_count


class Verdict(NamedTuple):
    method: str
    warned: bool
    #: The other method's relative error estimate for VaR; infinite if it gave no answer.
    witness: float
    #: The largest distance between the two, over the sum of their error estimates. Above 1, one of them is wrong.
    discord: float


def _other(model, level, method):
    """The lattice checks inversion; `fft`, or failing that a simulation, checks the lattice."""
    if method == "inversion":
        return LatticeLaw(model, 1e-6).figures(np.array([level])), 1.0
    try:
        return compound.risk(model, [level], method="fft"), 1.0
    except compound.ModelError:
        if level > 0.999 or sum(mean_count(cell) for cell in model.cells) > 300:
            raise
        return compound.risk(model, [level], method="monte_carlo", samples=100_000, seed=1), 2.5  # 5 deviations


def check(model, level):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", compound.ToleranceWarning)
        risk = compound.risk(model, [level])
        warned = any(issubclass(warning.category, compound.ToleranceWarning) for warning in caught)
        method = str(risk.method[0])
        try:
            other, widen = _other(model, level, method)
        except compound.ModelError:
            return Verdict(method, warned, math.inf, 0.0)
    discord = 0.0
    for name in ("VaR", "ES"):
        ours, theirs = getattr(risk, name)[0], getattr(other, name)[0]
        allowed = getattr(risk, f"{name}_error")[0] + widen * getattr(other, f"{name}_error")[0]
        if math.isinf(ours) != math.isinf(theirs) or math.isnan(ours):
            discord = math.inf
        elif ours != theirs and not math.isnan(theirs + allowed):
            discord = max(discord, abs(ours - theirs) / (allowed + 1e-12 * max(ours, theirs)))
    return Verdict(method, warned, other.VaR_error[0] / other.VaR[0] if other.VaR[0] > 0 else 0.0, discord)
