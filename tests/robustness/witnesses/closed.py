"""Totals that have a closed form, and so keep their digits however far out."""

import math

import numpy as np
from scipy import special, stats

from tests.robustness.witnesses import counts, dependence, wording
from tests.robustness.witnesses.base import SAME, Range, Unable, Witness
from tests.robustness.witnesses.sizes import size_of


def _nearly(value, share=1e-10, floor=1e-280):
    return Range.about(float(value), share * abs(value) + floor)


def _is_bare(model):
    return not model.get("policies") and not any(cell.keys() & {"per_loss", "annual"} for cell in model["cells"])


class GammaSum(Witness):
    """A sum of n gamma losses is a gamma."""

    def __init__(self, model, effort=1):
        cell, *others = model["cells"]
        severity = cell["severity"]
        if others or not _is_bare(model) or dependence.joins(model) or severity.keys() != {"family", "shape", "scale"}:
            raise Unable
        if severity["family"] != "gamma" or counts.rough_mean(cell["frequency"]) > 2e4:
            raise Unable
        masses = counts.masses(cell["frequency"], 1e-290)
        some = 1 + np.flatnonzero(masses[1:])
        self._none, self._masses = masses[0], masses[some]
        self._shapes, self._scale = severity["shape"] * some, severity["scale"]

    def sf(self, x):
        return _nearly(self._masses @ special.gammaincc(self._shapes, x / self._scale), 1e-9)

    def cdf(self, x):
        return _nearly(self._none + self._masses @ special.gammainc(self._shapes, x / self._scale), 1e-9)

    def pdf(self, x):
        return _nearly(self._masses @ stats.gamma.pdf(x, self._shapes, scale=self._scale), 1e-8, 1e-280 / self._scale)

    def pmf(self, x):
        return _nearly(self._none * (x == 0))

    def stop_loss(self, x):
        shapes, z = self._shapes, x / self._scale
        above = self._scale * self._masses @ (shapes * special.gammaincc(shapes + 1, z))
        return _nearly(above - x * self._masses @ special.gammaincc(shapes, z), 1e-9, 1e-11 * above + 1e-280 * x)

    def mean(self):
        return self.stop_loss(0.0)

    def std(self):
        mean = self._masses @ self._shapes
        variance = self._masses @ (self._shapes + (self._shapes - mean) ** 2) + self._none * mean**2
        return _nearly(self._scale * math.sqrt(variance), 1e-9)


class OneLoss(Witness):
    """With one loss a year at most, all terms and policies make one function of it."""

    def __init__(self, model, effort=1):
        cell, *others = model["cells"]
        if others or cell["frequency"].get("n") != 1 or dependence.joins(model):
            raise Unable
        (direct,), pools = wording.book(model)
        self._counted = wording.combined((1, direct), *((1, pool.counted.after(pool.adds[0])) for pool in pools))
        self._size, self._chance = size_of(cell), counts.mean_count(cell["frequency"])
        # Where the losses end or a layer does, digits are lost to a difference.
        self._floor = 1e-14 if self._size.formula.kinks or self._counted.lines()[0].size > 1 else 1e-280

    def _sf(self, x):
        return self._chance * wording.chance_above(self._size, self._counted, x)

    def sf(self, x):
        before, after = self._sf(x * (1 + SAME / 100)), self._sf(x * (1 + SAME))
        return _nearly(before, 1e-9, self._floor + before - after)

    def pdf(self, x):
        near, far = ((self._sf(x * (1 - h)) - self._sf(x * (1 + h))) / (2 * h * x) for h in (1e-4, 2e-4))
        return _nearly(near, 0, 3 * abs(near - far) + (1e-9 * self._sf(x) + 1e4 * self._floor) / x)

    def stop_loss(self, x):
        found = self._chance * wording.excess(self._size, self._counted, x)
        # The slopes are rounded to 13 places.
        of_slopes = 1e-13 * (self._counted.lines()[0][-1] + x) * self._sf(x * (1 - SAME))
        return _nearly(found, 1e-9, max(self._floor, 1e-35) * (x + self._size.formula.scale) + of_slopes)

    def mean(self):
        return self.stop_loss(0.0)


class Elliptical(Witness):
    """Normal losses under a Gaussian copula add up to a normal, whatever the matrix; and t losses under their own t."""

    def __init__(self, model, effort=1):
        copula, cells = model.get("dependence", {}), model["cells"]
        name, df = ("t", copula["df"]) if "df" in copula else ("norm", None)
        given = [cell["severity"].get("parameters", {}) for cell in cells]
        if "correlation" not in copula or dependence.joins(model) != "losses" or not _is_bare(model):
            raise Unable
        if any(cell["severity"].get("name") != name or cell["frequency"].get("n") != 1 for cell in cells):
            raise Unable
        self._law, self._df = stats.t(df) if df else stats.norm(), df
        locs, scales = np.array([(own["loc"], own["scale"]) for own in given]).T
        self._covariances = scales * (dependence.matrix_of(model) @ scales)
        self._locs, self._scale = locs, math.sqrt(self._covariances.sum())
        # The losses are cut off at 0.
        self._lost = self._law.sf(locs / scales).sum() + 1e-280

    def _score(self, x):
        return (x - self._locs.sum()) / self._scale

    def _partial_mean(self, z):
        return self._law.pdf(z) * ((self._df + z * z) / (self._df - 1) if self._df else 1)

    def sf(self, x):
        return _nearly(self._law.sf(self._score(x)), floor=10 * self._lost)

    def pdf(self, x):
        return _nearly(self._law.pdf(self._score(x)) / self._scale, floor=100 * self._lost / self._scale)

    def stop_loss(self, x):
        z = self._score(x)
        return _nearly(self._scale * (self._partial_mean(z) - z * self._law.sf(z)), floor=10 * self._lost * x)

    def mean(self):
        return _nearly(self._locs.sum(), 1e-10 + 10 * self._lost)

    def contribution(self, j, name, level):
        z = self._law.ppf(level)
        beyond = z if name == "VaR" else self._partial_mean(z) / (1 - level)
        return _nearly(self._locs[j] + self._covariances[j] / self._scale * beyond, 1e-9 + self._lost / (1 - level))
