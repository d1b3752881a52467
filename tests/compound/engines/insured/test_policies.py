"""Policies, against references, a published table, enumeration and simulation."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import compound
from compound import Portfolio
from compound.engines.insured.layer.lattice import Lattice, Reach
from compound.engines.insured.points import Points
from compound.errors import MethodError
from compound.methods.registry import METHODS

ROWS = json.loads((Path(__file__).parents[3] / "data" / "policies.json").read_text())


def cell(name, mean, mu, sigma, **more):
    severity = {"family": "lognormal", "mu": mu, "sigma": sigma}
    return {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": severity, **more}


def model_of(cells, *policies, **more):
    named = [{"name": f"p{j}", **policy} for j, policy in enumerate(policies)]
    return Portfolio.from_dict({"cells": cells, "policies": named, **more})


@pytest.mark.parametrize("row", ROWS, ids=[row["name"] for row in ROWS])
def test_references(row):
    model, within = Portfolio.from_dict(row["model"]), max(row["uncertainty"], 1e-6)
    found, paid = compound.risk(model, [row["level"]]), compound.recoveries(model, [row["level"]])
    mean = compound.distribution(model).mean()
    own = {"VaR": found.VaR[0], "ES": found.ES[0], "mean": mean, "total_recovery_VaR": paid.VaR[-1, 0]}
    for name in own.keys() & row.keys():
        assert own[name] == pytest.approx(row[name], rel=within), name
    assert compound.moments(Portfolio(model.cells)).mean - paid.mean[-1] == pytest.approx(mean, rel=1e-7)


@pytest.mark.parametrize(("reinstatements", "premium"), [(0, 27.85), (1, 31.94), ([1], 24.98)])
def test_sundts_premiums(reinstatements, premium):
    """Sundt (1991), On excess of loss reinsurance with reinstatements."""
    claims = compound.Cell(compound.Poisson(0.5), compound.Pareto(1.2, 100))
    model = model_of([claims], {"attachment": 100, "limit": 100, "reinstatements": reinstatements})
    found = compound.recoveries(model)
    assert found.premium == pytest.approx([premium] * 2, abs=0.005)
    assert found.attach_probability[0] == pytest.approx(1 - math.exp(-0.5))


def test_discrete_losses_are_exact():
    values, probs = [1.0, 4.0, 7.3, 20.0], [0.5, 0.3, 0.15, 0.05]
    own = {
        "frequency": {"family": "binomial", "n": 5, "p": 0.4},
        "severity": {"family": "discrete", "values": values, "probs": probs},
    }
    policy = {"attachment": 3, "limit": 6, "franchise": 4, "share": 0.8, "annual": {"attachment": 2, "limit": 11}}
    model, law = model_of([own], policy), {}
    for year in itertools.product(zip([0, *values], [0.6, *(0.4 * np.array(probs))], strict=True), repeat=5):
        layer = sum(min(x - 3, 6) for x, _ in year if x > 4)
        net = round(sum(x for x, _ in year) - 0.8 * min(max(layer - 2, 0), 11), 9)
        law[net] = law.get(net, 0) + math.prod(p for _, p in year)
    x, p = np.transpose(sorted(law.items()))
    levels = np.array([0.05, 0.5, 0.99, 0.9999])
    VaR, found = x[np.searchsorted(np.cumsum(p), levels)], compound.risk(model, levels)
    np.testing.assert_allclose(found.VaR, VaR, rtol=1e-12)
    np.testing.assert_allclose(found.ES, VaR + np.maximum(x - VaR[:, None], 0) @ p / (1 - levels), rtol=1e-6)
    assert not found.VaR_error.any()
    np.testing.assert_allclose(compound.distribution(model).pmf(x[:9]), p[:9], rtol=1e-9)


def test_a_quantile_on_the_retention():
    """One loss a year, so the net is a function of it."""
    one = compound.Cell(compound.Fixed(1), compound.Exponential(10))
    model = model_of([one], {"attachment": 5, "limit": 30, "annual": {"attachment": 2, "limit": 20}})
    levels = np.array([0.2, 0.8, 0.99])
    gross = stats.expon(scale=10).ppf(levels)
    found = compound.risk(model, levels)
    np.testing.assert_allclose(found.VaR, [gross[0], 7, gross[2] - 20], rtol=1e-6)
    assert (found.VaR[1], found.VaR_error[1]) == (7, 0)
    assert found.ES[1] == pytest.approx(7 + 10 * math.exp(-2.7) / 0.2, rel=1e-6)
    assert abs(found.ES[1] - 7 - 10 * math.exp(-2.7) / 0.2) <= found.ES_error[1]
    assert compound.distribution(model).pmf(7) == pytest.approx(math.exp(-0.7) - math.exp(-2.7), rel=1e-9)


@pytest.mark.filterwarnings("ignore::compound.errors.ToleranceWarning")
def test_the_search_for_the_end_of_a_capped_cell_does_not_follow_noise():
    """A copula asks for this level, to know where the cell's table ends. The greatest net loss is 4 - 1.5."""
    one = compound.Cell(compound.Fixed(1), compound.Lognormal(0, 2), per_loss={"net_of": [{"attachment": 4}]})
    model = model_of([one], {"attachment": 1, "limit": 2, "annual": {"limit": 1.5}})
    found = compound.risk(model, [1 - 1e-7], tolerance=0.03)
    assert abs(found.VaR[0] - 2.5) <= found.VaR_error[0] < 0.5


@pytest.mark.parametrize("gap", [0.02, 0.06, 0.25, 1.0])
def test_a_jump_in_the_density_beside_the_retention_counts_in_the_error(gap):
    """The net of one uniform loss ends just above the atom that holds VaR."""
    one = compound.Cell(compound.Fixed(1), {"family": "beta", "a": 1, "b": 1, "high": 15 + gap})
    model = model_of([one], {"attachment": 5, "limit": 15, "annual": {"attachment": 2, "limit": 8}})
    found = compound.risk(model, [0.8], tolerance=1e-4)
    assert abs(found.ES[0] - 7 - gap**2 / 2 / (15 + gap) / 0.2) <= found.ES_error[0]


@pytest.mark.parametrize(
    ("count", "most"),
    [
        ({"family": "fixed", "n": 16}, 16),
        ({"family": "binomial", "n": 30, "p": 0.99}, 30),
        ({"family": "discrete", "values": [1, 900], "probs": [0.998, 0.002]}, 900),
    ],
)
def test_the_largest_count_keeps_its_atom(count, most):
    fixed = {"frequency": count, "severity": {"family": "discrete", "values": [3], "probs": [1]}}
    beside = {"name": "b", "frequency": {"family": "fixed", "n": 1}, "severity": fixed["severity"]}
    policy = {"covers": ["a"], "attachment": 2, "limit": 1, "reinstatements": 1}
    assert compound.risk(model_of([{"name": "a", **fixed}, beside], policy), [0.999]).VaR[0] == 3 * most - 2 + 3


def test_an_atom_too_rare_to_list_warns():
    fixed = compound.Cell(compound.Poisson(1), {"family": "discrete", "values": [3], "probs": [1]})
    total = compound.distribution(model_of([fixed], {"attachment": 2, "limit": 1, "reinstatements": 0}))
    np.testing.assert_allclose(total.pmf([2, 4, 5]), [math.exp(-1), 0, math.exp(-1) / 2], rtol=1e-9)
    with pytest.warns(compound.ToleranceWarning, match="pmf"):
        total.pmf(3 * 25 - 1)


def test_a_stop_loss_on_gamma_totals():
    """Three and two exponential losses: alone, and with the second cell outside the cover."""
    cells = [compound.Cell(compound.Fixed(n), compound.Exponential(1), name) for n, name in ((3, "a"), (2, "b"))]
    layers = [{"annual": {"attachment": 6, "limit": 2}}, {"annual": {"attachment": 8, "limit": 3}, "share": 0.5}]
    gross = stats.gamma(5).ppf(levels := [0.5, 0.8, 0.95, 0.999])
    net = gross - np.clip(gross - 6, 0, 2) - 0.5 * np.clip(gross - 8, 0, 3)
    np.testing.assert_allclose(compound.risk(model_of(cells, *layers), levels).VaR, net, rtol=1e-6)
    part = compound.distribution(model_of(cells, {"covers": ["a"], "annual": {"attachment": 4}}))
    a, b = stats.gamma(3), stats.gamma(2)
    assert part.sf(9) == pytest.approx(a.expect(lambda x: b.sf(9 - x), ub=4) + a.sf(4) * b.sf(5), rel=1e-6)


@pytest.mark.parametrize(
    "beside", [compound.Exponential(3, upper=12), compound.Lognormal(-1.6, 0.3)], ids=["wide", "narrow"]
)
def test_combs_beyond_the_series(beside):
    """Beside discrete losses, with a limit that is never reached."""
    discrete = {"family": "discrete", "values": [1, 2.5, 9, 30], "probs": [0.6, 0.3, 0.09, 0.01]}
    cells = [compound.Cell(compound.Poisson(2), beside, "a"), compound.Cell(compound.Poisson(10), discrete, "b")]
    policy = {"covers": ["a"], "attachment": 0.25, "limit": 3, "share": 0.8}
    expected = compound.risk(model_of(cells, policy), [0.999])
    found = compound.risk(model_of(cells, {**policy, "reinstatements": 99}), [0.999], tolerance=1e-5)
    np.testing.assert_allclose([found.VaR, found.ES], [expected.VaR, expected.ES], rtol=1e-5)


def test_a_limit_that_is_small_beside_the_quantile_and_never_reached():
    cells, policy = [cell("a", 2, 0, 2.3)], {"attachment": 2, "limit": 10, "share": 0.8}
    found, expected = (compound.risk(model_of(cells, own)) for own in ({**policy, "reinstatements": 12}, policy))
    np.testing.assert_allclose([found.VaR, found.ES], [expected.VaR, expected.ES], rtol=1e-6)


TWO = [cell("a", 3, 0, 1.3), cell("b", 6, -0.5, 1)]
LAYER = {"attachment": 2, "limit": 10}
ONCE = {**LAYER, "reinstatements": 0}
COUNTED = {**TWO[1], "frequency": {"family": "negative_binomial", "r": 2, "p": 0.3}}
KEPT = {**TWO[0], "per_loss": {"net_of": [{"attachment": 4, "limit": 3, "share": 0.5}]}}
APART = {**ONCE, "covers": ["a"]}, {"covers": ["b"], "attachment": 1, "limit": 3, "annual": {"attachment": 1.1}}
FACTOR = {"model": "common_factor", "variance": 0.3}
COPULA = {"model": "gaussian_copula", "correlation": 0.5}
SIMULATED = {
    "a franchise, after the cell's own terms": model_of([KEPT, TWO[1]], {**LAYER, "franchise": 5}),
    "a franchise, with annual terms": model_of([KEPT, COUNTED], {**ONCE, "franchise": 5, "share": 0.7}),
    "a layer above one with annual terms": model_of(TWO, ONCE, {"attachment": 12, "limit": 20}),
    "co-insurers": model_of(TWO, {**ONCE, "share": 0.6}, {**LAYER, "reinstatements": 1, "share": 0.4}),
    "beside a cell's own annual terms": model_of(
        [TWO[0], {**TWO[1], "annual": {"net_of": [{"attachment": 8, "limit": 5}]}}], APART[0]
    ),
    "a gamma factor": model_of(TWO, APART[0], dependence=FACTOR),
    "a factor on two policies": model_of([TWO[0], COUNTED], *APART, dependence={**FACTOR, "family": "lognormal"}),
    "a tower under a factor": model_of(
        TWO, ONCE, {"attachment": 12, "limit": 9, "reinstatements": 0}, dependence=FACTOR
    ),
    "a copula on losses": model_of(TWO, APART[0], dependence=COPULA),
    "a copula, and terms on each loss": model_of(TWO, LAYER, dependence=COPULA),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_against_simulation(name):
    model, levels = SIMULATED[name], [0.9, 0.995]
    simulation = {"name": "monte_carlo", "samples": 300_000, "confidence": 0.9999}
    for ask in (compound.risk, compound.recoveries):
        # The total recovery has jumps in its density, and a rule over the factor leaves less work for them.
        tolerance = 1e-3 if (name, ask) == ("a factor on two policies", compound.recoveries) else None
        tolerance = 4e-3 if name == "a tower under a factor" else tolerance  # quicker, and still closer than simulation
        found, simulated = ask(model, levels, tolerance=tolerance), ask(model, levels, method=simulation)
        for key in ("VaR", "ES"):
            allowed = getattr(simulated, f"{key}_error") + getattr(found, f"{key}_error") + 1e-9
            assert (abs(getattr(found, key) - getattr(simulated, key)) <= allowed).all(), (ask, key)
    np.testing.assert_allclose(found.attach_probability, simulated.attach_probability, atol=0.004)
    np.testing.assert_allclose(found.exhaust_probability, simulated.exhaust_probability, atol=0.004)
    gross = compound.distribution(Portfolio(model.cells)).mean()
    assert gross - found.mean[-1] == pytest.approx(compound.distribution(model).mean(), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_ignores_a_policy(method):
    half = compound.Cell(compound.Poisson(100), compound.Lognormal(-math.log(2), 2))
    whole = [cell("a", 100, 0, 2)]
    options = {"samples": 5000} if method == "monte_carlo" else {}
    if method in ("auto", "monte_carlo"):
        annual = compound.risk(model_of(whole, {"share": 0.5, "annual": {"limit": 1e12}}), [0.99], method, **options)
        assert annual.VaR == pytest.approx(compound.risk(half, [0.99], method, **options).VaR, rel=1e-5)
    else:
        with pytest.raises(MethodError, match="annual terms of policy 'p0'"):
            compound.risk(model_of(whole, ONCE), [0.99], method)
    try:
        found = compound.risk(model_of(whole, {"share": 0.5}), [0.99], method, 0.99 if options else 0.1, **options)
    except MethodError:
        assert method.startswith("contour")  # they take only some severities
    else:
        expected = compound.risk(half, [0.99], method, 0.99 if options else 0.1, **options)
        assert found.VaR == pytest.approx(expected.VaR, rel=0.01)


@pytest.mark.filterwarnings("ignore::compound.ToleranceWarning")  # no sample shows a mean of 0 to any tolerance
def test_a_simulated_year_within_the_annual_deductible_pays_nothing():
    deductible = {"share": 0.7, "annual": {"attachment": 1e6}}
    model = model_of(TWO, {**deductible, "covers": ["a"]}, {**deductible, "covers": ["b"]})
    found = compound.recoveries(model, [0.9], method={"name": "monte_carlo", "samples": 5000}, tolerance=0.9)
    assert not found.attach_probability.any()


def test_moments_are_net():
    assert compound.moments(model_of(TWO, {"share": 0.75})).variance == pytest.approx(
        compound.moments(model_of(TWO)).variance / 16
    )
    with pytest.raises(MethodError, match="annual terms"):
        compound.moments(model_of(TWO, ONCE))


@pytest.mark.parametrize("policy", [LAYER, {**LAYER, "annual": {"limit": 15}}], ids=["on each loss", "annual"])
def test_sweeps_groups_and_sensitivities(policy):
    cells = [{**own, "labels": {"line": own["name"]}} for own in TWO]
    model = model_of(cells, policy)
    swept = compound.risk(model, [0.99], parameters={"policies.p0.attachment": [1.9, 2.1], "a.severity.mu": 0})
    each = [compound.risk(model_of(cells, {**policy, "attachment": at}), [0.99]).VaR[0] for at in (1.9, 2.1)]
    np.testing.assert_allclose(swept.VaR[:, 0], each, rtol=2e-6)
    slopes = compound.sensitivities(model, [0.99])
    assert slopes.VaR[slopes.names.index("policies.p0.attachment"), 0] == pytest.approx(
        np.diff(each)[0] / 0.2, rel=3e-3
    )
    alone = compound.risk(model_of(cells[1:], policy), [0.99])
    assert compound.group_risk(model, "line", [0.99]).ES[1] == pytest.approx(alone.ES, rel=2e-6)


def test_contributions_under_a_limit_that_is_never_reached():
    policy = {**LAYER, "share": 0.8}
    expected = compound.allocation(model_of(TWO, policy), [0.99])
    found = compound.allocation(model_of(TWO, {**policy, "reinstatements": 20}), [0.99])
    np.testing.assert_allclose([found.VaR, found.ES], [expected.VaR, expected.ES], rtol=1e-4)


def test_contributions_against_simulation():
    """The mean of each cell's own net loss, in the worst years."""
    rng, years, nets = np.random.default_rng(1), 400_000, []
    for mean, mu, sigma, insured in ((3, 0, 1.3, True), (6, -0.5, 1, False)):
        year = np.repeat(np.arange(years), rng.poisson(mean, years))
        losses = rng.lognormal(mu, sigma, year.size)
        paid = np.minimum(np.bincount(year, np.clip(losses - 2, 0, 10), years), 10)
        nets.append(np.bincount(year, losses, years) - insured * paid)
    worst = sum(nets) > np.quantile(sum(nets), 0.9)
    found = compound.allocation(model_of(TWO, APART[0]), [0.9])
    np.testing.assert_allclose(found.ES[:, 0], [net[worst].mean() for net in nets], rtol=0.02)
    assert (found.ES_error < 1e-3 * found.ES).all()


@pytest.mark.filterwarnings("ignore::compound.ToleranceWarning")
@pytest.mark.parametrize("attachment", [1e13, 1e16])
def test_a_remote_annual_layer_on_an_infinite_mean(attachment):
    """So far out the sum's tail is that of one loss. At 1e16, rounding alone is wider than the lattice."""
    layer = {"attachment": attachment, "limit": attachment}
    losses = compound.Cell(compound.Poisson(1), compound.Pareto(0.9, 1))
    own = compound.risk(compound.Cell(losses.frequency, losses.severity, annual={"ceded_to": [layer]}), [0.5])
    paid = compound.recoveries(model_of([losses], {"annual": layer}), [0.5])
    for found in (own, paid):
        assert (abs(found.ES - 2 * attachment**0.1 * (2**0.1 - 1) / 0.1) <= found.ES_error).all()


def test_a_lattice_serves_one_set_of_points_after_another():
    """Points that have been dropped may leave their address to the next."""
    lattice = Lattice(Reach(8.0, 32.0, True, 8.0, 8.0, True), 0.125)
    for r in np.linspace(1, 7, 20):
        g = lattice.g([Points(np.zeros(1), np.array([r]), np.ones(1), (0.0, 0.0))], [], np.zeros(1, complex))
        assert g[0, 0] == pytest.approx(-math.expm1(-lattice.tilt * r), rel=1e-5)


def test_a_density_whose_series_ends_in_rounding():
    """One loss a year, so beyond the layer the net has the loss's density. More nodes would only add noise to it."""
    one = compound.Cell(compound.Fixed(1), compound.Lognormal(0, 0.8))
    law = compound.distribution(model_of([one], {"attachment": 5, "limit": 25, "reinstatements": 0}))._law
    found = law.estimate("pdf", x := np.array([20.0]))
    assert abs(found.value - stats.lognorm.pdf(x + 25, 0.8)) <= found.error < 1e-2 * found.value
