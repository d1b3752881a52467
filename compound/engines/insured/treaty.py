"""Annual terms as a function chi of the year's sum R in a layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compound.arrays import Floats, Values
from compound.models.insurance import segments_of
from compound.models.policies import Policy, annual_range, bare, has_annual_terms, same_sum
from compound.models.portfolio import Ceded, Portfolio

# What is left of shares that sum to 1 on paper, or between amounts that are the same on paper.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Treaty:
    """Annual terms on one R: those of some policies, or a cell's own. chi is continuous."""

    #: What it pays of the covered losses is R.
    layer: Policy
    knots: Floats
    #: Of chi, from each knot on.
    slopes: Floats
    #: chi at 0.
    start: float = 0.0

    @cached_property
    def levels(self) -> Floats:
        """chi at the knots."""
        return self.start + np.append(0.0, np.cumsum(self.slopes[:-1] * np.diff(self.knots)))

    @cached_property
    def intercept(self) -> float:
        """Of chi's last straight part."""
        return float(self.levels[-1] - self.slopes[-1] * self.knots[-1])

    def chi(self, r: Values) -> Values:
        beyond = self.slopes[-1] * np.maximum(r - self.knots[-1], 0.0) if self.slopes[-1] else 0.0
        return np.interp(r, self.knots, self.levels) + beyond

    def from_knot(self, k: int) -> "Treaty":
        """With the straight part that starts at this knot continued back to 0."""
        start = float(self.levels[k] - self.slopes[k] * self.knots[k])
        return Treaty(self.layer, np.append(0.0, self.knots[k + 1 :]), self.slopes[k:], start)

    def inverse(self, x: Values) -> Values:
        """The largest R whose chi is at most x."""
        last = np.searchsorted(self.levels, x, "right") - 1
        with np.errstate(all="ignore"):
            rise = np.where(self.slopes[last] > 0, (x - self.levels[last]) / self.slopes[last], math.inf)
        return self.knots[last] + rise


def _of_policies(policies: Sequence[Policy], paid: bool) -> Treaty:
    """The net loss takes off each loss the most that the policies can pay of it, and chi gives back the rest."""
    ranges = np.array([annual_range(policy) for policy in policies])
    knots = np.union1d(ranges[np.isfinite(ranges)], [0.0])
    knots = knots[np.append(True, np.diff(knots) > _ROUNDING * knots[1:])]
    above = knots[:, None] * (1 + 2 * _ROUNDING)
    pays = ((ranges[:, 0] <= above) & (above < ranges[:, 1])) @ [policy.share for policy in policies]
    layer = bare(policies[0]).model_copy(update={"share": 0.0 if paid else float(pays.max())})
    slopes = pays if paid else pays.max() - pays
    return Treaty(layer, knots, np.where(slopes > _ROUNDING, slopes, 0.0))


def treaties_of(model: Portfolio) -> list[Treaty]:
    """One for each R of the policies that have annual terms, and then one for each cell that has its own."""
    groups: list[list[Policy]] = []
    for policy in filter(has_annual_terms, model.policies or ()):
        if (group := next((group for group in groups if same_sum(group[0], policy, model.cells)), None)) is None:
            groups.append(group := [])
        group.append(policy)
    treaties = [_of_policies(group, isinstance(model, Ceded)) for group in groups]
    for cell in model.cells:
        if cell.annual is not None:
            knots, _, _, slopes = np.array(segments_of(cell.annual), dtype=float).T
            treaties.append(Treaty(Policy(name=cell.name, covers=(cell.name,)), knots, slopes))
    return treaties
