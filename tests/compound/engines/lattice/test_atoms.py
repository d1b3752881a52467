"""The lattice on totals that are all atoms, against enumeration and Poisson probabilities."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import compound
from compound import Portfolio
from compound.distributions import Distribution
from compound.engines.lattice.law import LatticeLaw
from compound.engines.lattice.mesh.atoms import Atoms, on_lattice

TEXTBOOK = json.loads((Path(__file__).parents[3] / "data" / "textbook.json").read_text())
LEVELS = np.array([0.01, 0.5, 0.99, 0.999999])


def cell(frequency, values, probs=None, **terms):
    frequency = frequency if isinstance(frequency, dict) else {"family": "poisson", "mean": frequency}
    return {"frequency": frequency, "severity": {"family": "discrete", "values": list(values), "probs": probs}, **terms}


def lattice(*cells, dependence=None):
    return Distribution(LatticeLaw(Portfolio.from_dict({"cells": list(cells), "dependence": dependence}), 1e-6))


def poisson(mean):
    spread = 9 * math.sqrt(mean) + 20
    n = np.arange(max(int(mean - spread), 0), int(mean + spread))
    probs = stats.poisson.pmf(n, mean)
    return n, probs / probs.sum()


def added(first, second):
    return np.add.outer(first[0], second[0]).ravel(), np.outer(first[1], second[1]).ravel()


def check(loss, values, probs, levels=LEVELS, exact=True):
    order = np.argsort(values)
    values, probs = values[order], probs[order]
    above = np.cumsum(probs[::-1])[::-1] - probs
    VaR = np.array([values[np.argmax(above <= 1 - level)] for level in levels])
    ES = VaR + np.array([probs @ np.maximum(values - x, 0) for x in VaR]) / (1 - levels)
    found = loss._law.figures(levels)
    assert not found.misses(1e-6).any()
    assert (abs(found.VaR - VaR) <= found.VaR_error + 1e-14 * VaR).all()
    assert (abs(found.ES - ES) <= found.ES_error + 1e-11 * ES).all()
    if exact:
        assert (found.VaR_error == 0).all()
        assert loss.pmf(VaR) == pytest.approx([probs[abs(values - x) <= 1e-13 * x].sum() for x in VaR], abs=1e-13)


@pytest.mark.parametrize("row", [row for row in TEXTBOOK if not row["options"]], ids=lambda row: row["name"])
def test_textbook(row):
    loss = Distribution(LatticeLaw(Portfolio.from_dict(row["model"]), 1e-6))
    for entry in row["checks"]:
        found = getattr(loss, entry["call"])(*([entry["at"]] if "at" in entry else []))
        assert found == pytest.approx(entry["published"], abs=entry["within"])


def test_a_rare_constant_loss():
    loss = lattice(cell(0.01, [1]))
    assert loss.value_at_risk(0.999) == 1
    assert loss.expected_shortfall(0.999) == pytest.approx(1 + (0.01 + math.expm1(-0.01)) / 0.001, rel=1e-10)
    assert loss.value_at_risk(0.99) == 0


@pytest.mark.parametrize("mean", [0.3, 800, 1e4])
@pytest.mark.parametrize("values", [(1, 2), (0.1, 0.25), (1, math.sqrt(2)), (3e-6, 7e-6), (1e12, 3e12)])
def test_two_sizes(mean, values):
    n, probs = poisson(mean / 2)
    kept = probs > 1e-17
    parts = [(value * n[kept], probs[kept]) for value in values]
    check(lattice(cell(mean, values)), *added(*parts), levels=LEVELS if mean < 1e4 else LEVELS[2:3])


def test_a_million_losses_stay_exact():
    n, probs = poisson(5e5)
    loss = lattice(cell(1e6, [1, 2]))
    VaR = loss.value_at_risk(0.999)
    before, at = (probs @ stats.poisson.sf(x - 2 * n, 5e5) for x in (VaR - 1, VaR))
    assert round(VaR) == VaR and before > 0.001 >= at
    assert loss.sf(VaR) == pytest.approx(at, rel=1e-8)


def test_no_negative_mass_and_no_underflow():
    x, n = np.arange(2000.0), np.arange(1000)
    pmf = lattice(cell(800, [1, 2]))._law.estimate_atoms(x).value
    assert pmf.min() >= 0 and pmf.sum() == pytest.approx(1, abs=1e-12)
    exact = stats.poisson.pmf(x[:, None] - 2 * n, 400) @ stats.poisson.pmf(n, 400)
    assert compound.distribution(compound.Cell.from_dict(cell(800, [1, 2]))).pmf(x) == pytest.approx(
        exact, rel=1e-6, abs=1e-260
    )


def test_decimal_steps_give_decimal_atoms():
    loss = lattice(cell({"family": "fixed", "n": 3}, [0.1, 0.25]))
    assert loss.value_at_risk([0.1, 0.3, 0.8, 0.9]).tolist() == [0.3, 0.45, 0.6, 0.75]
    assert loss.pmf([0.1 + 0.2, 0.35, 0.45]) == pytest.approx([1 / 8, 0, 3 / 8], abs=1e-14)
    assert loss.pdf(0.3) == 0
    assert loss._law.sf(np.array([1e30])) == pytest.approx(0, abs=1e-14)


def test_a_level_that_equals_the_cdf_gives_that_atom():
    loss = lattice(cell({"family": "fixed", "n": 1}, range(1, 11)))
    assert loss.value_at_risk(np.arange(1, 10) / 10).tolist() == list(range(1, 10))
    counts = np.arange(12)
    assert lattice(cell(3, [1])).value_at_risk(stats.poisson.cdf(counts, 3)).tolist() == counts.tolist()


def test_a_sample_with_up_to_three_losses():
    sample = np.random.default_rng(1).lognormal(0, 1.2, 40)
    one = sample, np.full(40, 1 / 40)
    sums = [(np.zeros(1), np.ones(1)), one, added(one, one), added(added(one, one), one)]
    weights = stats.binom.pmf(range(4), 3, 0.4)
    probs = np.concatenate([weight * part[1] for weight, part in zip(weights, sums, strict=True)])
    loss = lattice(cell({"family": "binomial", "n": 3, "p": 0.4}, sample))
    check(loss, np.concatenate([part[0] for part in sums]), probs, levels=np.array([0.3, 0.9, 0.9991]))


def test_a_sample_with_many_losses():
    # Too many atoms to list. Whole numbers on a fine step are solved exactly, and a nudge takes that step away.
    sample = np.round(np.random.default_rng(2).lognormal(6, 1, 300))
    exact = lattice(cell(60, sample))._law.figures(LEVELS[1:3])
    found = lattice(cell(60, sample + 1e-9 * np.sqrt(np.arange(300))))._law.figures(LEVELS[1:3])
    assert (abs(found.VaR - exact.VaR) <= found.VaR_error + 1e-6).all()
    assert pytest.approx(exact.ES, rel=1e-6) == found.ES


def test_annual_terms_on_atoms():
    net = {"net_of": [{"attachment": 2.5, "limit": 4, "share": 0.5}]}
    ceded = {"ceded_to": [{"attachment": 3, "limit": math.pi}]}
    (n, first), (m, second) = poisson(4), poisson(2)
    values, probs = added((n - 0.5 * np.clip(n - 2.5, 0, 4), first), (np.clip(2 * m - 3, 0, math.pi), second))
    loss = lattice(cell(4, [1], annual=net), cell(2, [2], annual=ceded))
    check(loss, values, probs)
    assert loss.mean() == pytest.approx(probs @ values, rel=1e-10)
    assert loss.std() == pytest.approx(math.sqrt(probs @ values**2 - (probs @ values) ** 2), rel=1e-9)


def test_a_huge_annual_limit_does_not_magnify_rounding():
    n, probs = poisson(4)
    loss = lattice(cell(4, [1], annual={"ceded_to": [{"attachment": 2, "limit": 1e12}]}), cell(4, [1]))
    check(loss, *added((np.maximum(n - 2.0, 0), probs), (n, probs)))


def test_factors_mix_the_count():
    n = np.arange(600.0)
    factor = {"model": "common_factor", "variance": 0.25}
    check(lattice(cell(3, [1]), cell(5, [1]), dependence=factor), n, stats.nbinom.pmf(n, 4, 1 / 3))
    sigma = math.sqrt(math.log1p(0.25))
    mixed, _ = integrate.quad_vec(
        lambda t: stats.norm.pdf(t) * stats.poisson.pmf(n, 8 * math.exp(sigma * t - sigma**2 / 2)), -9, 9, epsrel=1e-13
    )
    check(lattice(cell(8, [1]), dependence={**factor, "family": "lognormal"}), n, mixed, levels=LEVELS[:3])


def test_cells_without_losses():
    loss = lattice(cell(0, [1]), cell(5, [1], per_loss={"ceded_to": [{"attachment": 2}]}))
    assert loss.value_at_risk(0.999) == loss.expected_shortfall(0.999) == loss.mean() == loss.std() == 0
    assert loss.pmf(0) == loss.cdf(0) == 1


@pytest.mark.parametrize("years", [10, 1000, 100_000])
def test_a_level_on_a_jump_in_a_table_of_years_has_no_error(years):
    values = np.sort(np.random.default_rng(years).choice(2_000_000, years, replace=False) + 1.0)
    tails = np.array([1, 2, 5, years // 10])
    risk = compound.risk(
        compound.Cell(compound.Fixed(1), {"family": "discrete", "values": list(values)}), 1 - tails / years
    )
    assert risk.VaR.tolist() == values[-tails - 1].tolist() and not risk.VaR_error.any()
    assert pytest.approx([values[-tail:].mean() for tail in tails], rel=1e-9) == risk.ES


@pytest.mark.parametrize("cells", [1, 2])
def test_a_level_on_a_jump_of_a_sum_has_no_error(cells):
    values = [k * k for k in range(1, 11)]
    cell = compound.Cell(compound.Fixed(2 // cells), {"family": "discrete", "values": values})
    risk = compound.risk(compound.Portfolio([cell] * cells), [0.9, 0.97, 0.99])
    assert risk.VaR.tolist() == np.sort(np.add.outer(values, values), axis=None)[[89, 96, 98]].tolist()
    assert not risk.VaR_error.any()


def test_two_values_with_a_fine_common_step_meet_the_tolerance():
    """The figure is by enumeration."""
    risk = compound.risk(compound.Cell(compound.Poisson(0.4), {"family": "discrete", "values": [9180.56, 10809.4]}))
    assert (risk.VaR[0], risk.VaR_error[0]) == (32428.2, 0)
    assert risk.ES[0] == pytest.approx(38945.1765167, abs=1e-6)


@pytest.mark.parametrize("mean", np.linspace(200, 240, 5).tolist())
def test_atoms_that_are_faint_together_take_a_short_range(mean):
    """Losses of 1, in the few years that have none of another kind. Their faintest sums drown in rounding."""
    loss, counts = Atoms(np.ones(1), np.array([0.93]), dust=0.07), stats.poisson(0.93 * mean)
    atoms = on_lattice(lambda deficit: -mean * deficit, loss, 0.0, 420.0, 1e9, most=2000)
    exact = math.exp(-0.07 * mean) * counts.sf(np.append(-1, atoms.values))
    assert abs(atoms.above - exact).max() <= atoms.error <= 1e-14
