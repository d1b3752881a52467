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
    #: The other method's larger relative error estimate, of VaR or ES. Infinite if it refused, or gave a NaN.
    witness: float
    #: The largest distance between the two, over the sum of their error estimates. Above 1, one of them is wrong.
    #: None where the other method gave nothing to compare with.
    discord: float | None

    @property
    def outcome(self):
        if self.discord is not None and self.discord > 1:
            return "discordant"
        return "unchecked" if self.witness == math.inf else "passed"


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


def _rows(figures):
    return [(getattr(figures, name)[0], getattr(figures, f"{name}_error")[0]) for name in ("VaR", "ES")]


def compare(risk, other, widen=1.0):
    """A `Verdict`'s witness and discord. `other` is None if the other method refused."""
    if np.isnan(_rows(risk)).any():
        return math.inf, math.inf
    if other is None:
        return math.inf, None
    witness, discords = 0.0, []
    for (ours, our_error), (theirs, their_error) in zip(_rows(risk), _rows(other), strict=True):
        if math.isinf(ours) or math.isinf(theirs):
            if math.isnan(theirs):
                witness = math.inf
            else:
                discords.append(0.0 if ours == theirs else math.inf)
        elif not math.isfinite(theirs + their_error):
            witness = math.inf
        else:
            allowed = our_error + widen * their_error + 1e-12 * max(ours, theirs)
            discords.append(0.0 if ours == theirs else abs(ours - theirs) / allowed)
            witness = max(witness, their_error and widen * their_error / (theirs or their_error))
    return witness, max(discords, default=None)


def check(model, level):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", compound.ToleranceWarning)
        risk = compound.risk(model, [level])
        warned = any(issubclass(warning.category, compound.ToleranceWarning) for warning in caught)
        method = str(risk.method[0])
        try:
            other, widen = _other(model, level, method)
        except compound.ModelError:
            other, widen = None, 1.0
    return Verdict(method, warned, *compare(risk, other, widen))
