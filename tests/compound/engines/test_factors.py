"""Common factors in both engines, against a direct sum over the factors' values and the cells' counts.

Cell j's losses are j + 1 units each: exactly so, or as gamma variables of that shape. Either way the total follows
from the number of units, whose probabilities need no transform.
"""

import copy
import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound.derivatives.dispatch import raw_contributions
from compound.engines.inversion.gross import gross_figures
from compound.engines.lattice.counts import added, mixed_count, others, poisson
from compound.engines.lattice.law import LatticeLaw
from compound.errors import MethodError
from compound.flat.batch import Batch
from compound.flat.counts import flat_counts
from compound.models.dependence import Factor
from compound.results import Derivatives

LEVEL = 0.995
UNITS = np.arange(160)
SCORES = np.arange(-7.5, 8, 0.3)
LAYER = {"attachment": 3.0, "limit": 4.0}


def poissons(*means):
    return [{"family": "poisson", "mean": mean} for mean in means]


def factor(name, family, variance, weight, *covers):
    return {"name": name, "family": family, "variance": variance, "weight": weight, "covers": list(covers) or None}


def several(*factors):
    return {"model": "common_factors", "factors": list(factors)}


BY_R, BY_MOMENTS = {"family": "negative_binomial", "r": 1.5, "p": 0.4}, {"family": "negative_binomial", "mean": 2.0}
CASES = {
    "overlapping": (
        poissons(3.0, 1.5, 0.5),
        several(factor("wide", "gamma", 0.2, 0.6), factor("narrow", "lognormal", 0.5, 0.3, "a", "c")),
    ),
    "one uncovered": (
        [*poissons(3.0, 1.5), BY_R],
        several(factor("x", "gamma", 1.5, 0.7, "a", "b"), factor("y", "gamma", 0.3, 0.2, "b")),
    ),
    "negative binomial, gamma": (
        [BY_R, *poissons(1.0), {**BY_MOMENTS, "variance": 2.5}],
        {"model": "common_factor", "family": "gamma", "variance": 0.3},
    ),
    "negative binomial, lognormal": (
        [BY_R, {**BY_MOMENTS, "variance": 5.0}],
        {"model": "common_factor", "family": "lognormal", "variance": 0.3},
    ),
    "negative binomial alone": ([BY_R], {"model": "common_factor", "family": "gamma", "variance": 2.0}),
}


def config(case, smooth, annual=()):
    frequencies, dependence = copy.deepcopy(CASES[case])
    cells = [
        {
            "name": "abc"[j],
            "frequency": frequency,
            "severity": {"family": "gamma", "shape": j + 1, "scale": 1}
            if smooth
            else {"family": "discrete", "values": [j + 1]},
            **({"annual": {"net_of": [LAYER]}} if j in annual else {}),
        }
        for j, frequency in enumerate(frequencies)
    ]
    return {"cells": cells, "dependence": dependence}


def multipliers(data):
    """With axes (cell, node), and the nodes' weights."""
    factors = data["dependence"].get("factors", [data["dependence"]])
    scores = np.array(list(itertools.product(SCORES, repeat=len(factors)))).T
    by = np.ones((len(data["cells"]), scores.shape[1]))
    for own, at in zip(factors, scores, strict=True):
        v = own["variance"]
        law = (
            stats.gamma(1 / v, scale=v)
            if own["family"] == "gamma"
            else stats.lognorm(math.log1p(v) ** 0.5, scale=(1 + v) ** -0.5)
        )
        values = np.where(SCORES < 0, law.ppf(stats.norm.cdf(SCORES)), law.isf(stats.norm.sf(SCORES)))
        on = [cell["name"] in (own.get("covers") or "abc") for cell in data["cells"]]
        by += np.outer(on, own.get("weight", 1) * (values[np.searchsorted(SCORES, at)] - 1))
    weights = stats.norm.pdf(scores).prod(axis=0)
    return by, weights / weights.sum()


class Direct:
    def __init__(self, data):
        self.smooth = data["cells"][0]["severity"]["family"] == "gamma"
        by, weights = multipliers(data)
        spectra, weighted, self.means = [], [], []
        for j, cell in enumerate(data["cells"]):
            count, n = cell["frequency"], np.arange(len(UNITS) // (j + 1))
            mean = count["mean"] if "mean" in count else count["r"] * (1 - count["p"]) / count["p"]
            if count["family"] == "poisson":
                pmf = stats.poisson.pmf(n, mean * by[j, :, None])
            else:
                r = count.get("r") or mean**2 / (count["variance"] - mean)
                pmf = stats.nbinom.pmf(n, r, r / (r + mean * by[j, :, None]))
            ceded = np.clip((j + 1) * n - 3, 0, 4) * ("annual" in cell)
            self.means.append((j + 1) * mean - ceded[-1] + weights @ pmf @ (ceded[-1] - ceded))
            units = pmf @ (((j + 1) * n - ceded)[:, None] == UNITS)
            spectra.append(np.fft.rfft(units, 512))
            weighted.append(np.fft.rfft(units * UNITS, 512))
        products = [[*spectra[:j], own, *spectra[j + 1 :]] for j, own in enumerate(weighted)]
        found = np.fft.irfft([weights @ np.prod(each, axis=0) for each in [spectra, *products]])[:, :150]
        #: P(m units), and for each cell E[its units; m units in all].
        self.pmf, self.parts, self.m = found[0], found[1:], UNITS[:150]

    def cdf(self, x, more=0):
        """Of the total, given each number of units."""
        return np.where(self.m > 0, stats.gamma.cdf(x, np.maximum(self.m, 1) + more), 1) if self.smooth else self.m <= x

    def figures(self):
        """VaR and ES, and below them the cells' contributions."""
        if self.smooth:
            x = optimize.brentq(lambda x: self.pmf @ self.cdf(x) - LEVEL, 1, 100, xtol=1e-13)
            at = self.parts @ stats.gamma.pdf(x, self.m + 1) / (self.pmf[1:] @ stats.gamma.pdf(x, self.m[1:]))
        else:
            x = np.searchsorted(np.cumsum(self.pmf), LEVEL)
            at = self.parts[:, x] / self.pmf[x]
        beyond = (self.means - self.parts @ self.cdf(x, 1) + at * (self.pmf @ self.cdf(x) - LEVEL)) / (1 - LEVEL)
        return np.array([[x, beyond.sum()], *zip(at, beyond, strict=True)])


def assert_within(found, expected, tolerance, slack=1e-9):
    """`slack` is the direct sum's own relative error."""
    values, errors = (
        np.transpose([getattr(found, name + end) for name in ("VaR", "ES")]).reshape(-1, 2) for end in ("", "_error")
    )
    assert (abs(values - expected) <= errors + slack * abs(expected)).all(), (values - expected, errors)
    assert (errors <= tolerance * abs(values) + 1e-8).all(), errors / values


def slopes(data, names):
    def moved(name, step):
        other = copy.deepcopy(data)
        first, *keys, last = name.split(".")
        node = other[first] if first == "dependence" else other["cells"]["abc".index(first)]
        for key in keys:
            node = node[int(key) if key.isdigit() else key]
        node[last] += step
        return Direct(other).figures()[0]

    return np.array([(moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in names])


def test_the_reference_row():
    rows = json.loads((Path(__file__).parents[2] / "data" / "dependence.json").read_text())
    (row,) = (row for row in rows if row["name"] == "two factors")
    found = compound.risk(compound.Portfolio.from_dict(row["model"]), [row["level"]])
    assert_within(found, np.array([row["VaR"], row["ES"]]), 1e-6)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_figures_and_contributions(case, smooth):
    data = config(case, smooth)
    model, direct = compound.Portfolio.from_dict(data), Direct(data)
    expected = direct.figures()
    assert_within(compound.risk(model, [LEVEL]), expected[0], 1e-6)
    assert_within(LatticeLaw(model, 1e-6).figures(np.array([LEVEL])), expected[0], 1e-6)
    assert_within(compound.allocation(model, [LEVEL]), expected[1:], 1e-4, 1e-8)
    law = compound.distribution(model)
    assert law.cdf([0, 0.5, 7.5]) == pytest.approx([direct.pmf @ direct.cdf(x) for x in (0, 0.5, 7.5)], rel=1e-6)
    if smooth:
        assert law.pdf(1e-9) == pytest.approx(direct.pmf[1], rel=1e-6)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("case", ["overlapping", "negative binomial, gamma", "negative binomial alone"])
def test_sensitivities(case, smooth):
    data = config(case, smooth)
    found = compound.sensitivities(compound.Portfolio.from_dict(data), [LEVEL])
    chosen = [j for j, name in enumerate(found.names) if "severity" not in name]
    part = replace(found, **{name: getattr(found, name)[chosen] for name in ("VaR", "ES", "VaR_error", "ES_error")})
    assert_within(part, slopes(data, [found.names[j] for j in chosen]), 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("case", "annual"),
    [("overlapping", [1]), ("one uncovered", [0, 1]), ("negative binomial, lognormal", [0])],
)
def test_annual_terms(case, annual):
    data = config(case, False, annual)
    model, expected = compound.Portfolio.from_dict(data), Direct(data).figures()
    assert_within(compound.risk(model, [LEVEL]), expected[0], 1e-6)
    assert_within(compound.allocation(model, [LEVEL]), expected[1:], 1e-4, 1e-8)


def test_annual_terms_under_two_factors_have_a_looser_default():
    data = config("overlapping", False, [0])
    model, expected = compound.Portfolio.from_dict(data), Direct(data).figures()
    assert compound.solver.Solver.of().tolerance_for(model) == 1e-3
    assert_within(compound.risk(model, [LEVEL]), expected[0], 1e-3)
    # `allocation` would solve the total again, and add its gap to these errors.
    parts = raw_contributions(Batch(model), np.array([LEVEL]), compound.solver.Solver.of())
    assert_within(Derivatives(*(field[0] for field in parts)), expected[1:], 1e-2, 1e-8)


def test_annual_terms_under_three_factors_are_refused():
    data = config("overlapping", True, [0])
    data["dependence"]["factors"].append(factor("third", "gamma", 1, 0.1))
    with pytest.raises(MethodError, match=r"dependence.factors: cells with annual terms tie 3 factors.*monte_carlo"):
        compound.risk(compound.Portfolio.from_dict(data), [LEVEL])


@pytest.mark.parametrize(("case", "annual"), [*((case, []) for case in CASES), ("one uncovered", [0, 1])])
def test_moments(case, annual):
    data = config(case, False, annual)
    for cell in data["cells"]:  # so that the direct sum's 150 units hold all the fourth moment
        count = cell["frequency"]
        count.update({"mean": count["mean"] / 10} if "mean" in count else {"p": 0.9})
        count.update({"variance": 1.05 * count["mean"]} if "variance" in count else {})
    model, direct = compound.Portfolio.from_dict(data), Direct(data)
    law = stats.rv_discrete(values=(direct.m, abs(direct.pmf) / abs(direct.pmf).sum()))
    assert (compound.distribution(model).mean(), compound.distribution(model).std()) == pytest.approx(
        (law.mean(), law.std())
    )
    if not annual:
        found = compound.moments(model)
        assert (found.skewness, found.excess_kurtosis) == pytest.approx(law.stats(moments="sk"), rel=1e-5)


def test_groups_and_sweeps_keep_the_factors():
    data = config("one uncovered", True)
    for cell, line in zip(data["cells"], "xyy", strict=True):
        cell["labels"] = {"line": line}
    model = compound.Portfolio.from_dict(data)
    alone = {"cells": data["cells"][:1], "dependence": data["dependence"]}
    groups = compound.group_risk(model, ["line"], [LEVEL])
    assert [groups.VaR[0, 0], groups.ES[0, 0]] == pytest.approx(Direct(alone).figures()[0], rel=1e-6)
    weights, variances = [0.0, 0.8], [1.0, 0.05]
    paths = {"dependence.factors.0.weight": weights, "dependence.factors.1.variance": variances}
    swept = compound.risk(model, [LEVEL], parameters=paths)
    for row in range(2):
        first, second = data["dependence"]["factors"]
        first["weight"], second["variance"] = weights[row], variances[row]
        assert [swept.VaR[row, 0], swept.ES[row, 0]] == pytest.approx(Direct(data).figures()[0], rel=1e-6)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_slope_in_a_variance_of_zero(smooth):
    data = config("overlapping", smooth)
    data["dependence"]["factors"][1]["variance"] = 0.0
    found = compound.sensitivities(compound.Portfolio.from_dict(data), [LEVEL])
    data["dependence"]["factors"][1]["variance"] = 2e-5
    expected = slopes(data, ["dependence.factors.1.variance"])[0]
    assert [found.VaR[-2, 0], found.ES[-2, 0]] == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_a_comb_shows_in_the_years_when_a_factor_quietens_the_cell_that_damps_it():
    cells = [
        compound.Cell(compound.Poisson(2000), compound.Gamma(1e8, 1e-8), name="comb"),
        compound.Cell(compound.Poisson(60), compound.Exponential(0.1), name="blur"),
    ]
    model = compound.Portfolio(cells, several(factor("rare", "gamma", 10, 1, "blur")))
    found = gross_figures(Batch(model), np.array([0.5, 0.7]), 1e-6).at(0)
    teeth, losses = np.arange(1700, 2300), np.append(0, np.geomspace(1e-3, 600, 1500))
    counts = stats.nbinom(0.1, 1 / 601)  # Poisson(60) under a gamma factor of variance 10
    # The blur exceeds a loss if it has more terms than a Poisson process of rate 10 has events by then.
    events = np.arange(6600)
    more = counts.sf(events)
    blur_sf = [more @ stats.poisson.pmf(events, 10 * loss) for loss in losses]

    def sf(z):
        """Only the years without blur feel the width of a tooth."""
        blurred = np.interp(z - teeth, losses, blur_sf)
        sharp = counts.pmf(0) * stats.norm.sf(z, teeth, 1e-4 * np.sqrt(teeth))
        return stats.poisson.pmf(teeth, 2000) @ (blurred + sharp)

    exact = np.array([optimize.brentq(lambda z, tail=tail: sf(z) - tail, 1900, 2200) for tail in (0.5, 0.3)])
    assert (abs(found.VaR - exact) <= found.VaR_error + 1e-6 * exact).all()


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
@pytest.mark.parametrize("variance", [1e-9, 0.3, 30])
def test_mixed_counts_have_their_moments_and_their_others(family, variance):
    own = Factor("own", variance, family)
    spread = mixed_count(flat_counts(compound.NegativeBinomial(4, 0.01)), own)
    for counts in (spread, added([poisson(2.0), mixed_count(poisson(300.0), own)])):
        g = np.array([1e-4 + 1e-2j, 0.05 - 0.01j, 0.5])
        slope = (np.exp(counts.log_pgf(g * (1 - 1e-5))) - np.exp(counts.log_pgf(g * (1 + 1e-5)))) / (2e-5 * g)
        mean, spread = counts.moments()
        assert np.exp(others(counts).log_pgf(g)) == pytest.approx(slope / mean, rel=1e-6, abs=1e-10)
        assert -counts.log_pgf(np.array([1e-20])).real == pytest.approx(1e-20 * mean, rel=1e-9, abs=0)
        assert others(counts).moments()[0] == pytest.approx(spread / mean + mean - 1)


def test_a_faint_slope_is_within_its_error():
    """Rounding decides the error here. Solves that lie a hundred times further apart have far less of it."""
    counts = compound.NegativeBinomial(mean=100, variance=102), compound.NegativeBinomial(mean=1e4, variance=1e7)
    severities = compound.Lognormal(0, 2), compound.Lognormal(-3, 1)
    dependence = {"model": "common_factor", "variance": 0.5, "family": "lognormal"}
    model = compound.Portfolio(list(map(compound.Cell, counts, severities)), dependence)
    found = compound.sensitivities(model, [0.999])
    apart = compound.risk(model, [0.999], parameters={found.names[1]: [101, 103]}, tolerance=1e-8)
    assert abs(found.VaR[1] - np.diff(apart.VaR[:, 0]) / 2) <= found.VaR_error[1] < 1e-3 * found.VaR[1]
    assert abs(found.ES[1] - np.diff(apart.ES[:, 0]) / 2) <= found.ES_error[1] < 1e-3 * found.ES[1]


def test_the_slope_in_a_small_variance_keeps_its_digits():
    data = config("overlapping", True)
    data["dependence"]["factors"][0]["variance"] = 1e-4
    found = compound.sensitivities(compound.Portfolio.from_dict(data), [LEVEL])
    part = replace(found, **{name: getattr(found, name)[[-4]] for name in ("VaR", "ES", "VaR_error", "ES_error")})
    assert_within(part, slopes(data, ["dependence.factors.0.variance"]), 1e-4, 1e-5)
