"""Annual terms where the cells' counts move together, and towers that many losses reach."""

import itertools

import numpy as np
import pytest
from scipy import stats

import compound
from compound.derivatives.insured import beside_tables
from compound.engines.insured.book import Book
from compound.methods.auto import Auto
from compound.methods.insured import Insured, book_law
from tests.compound.engines.insured.test_policies import COUNTED, TWO, cell, model_of

LAYER = {"attachment": 2, "limit": 10, "share": 0.8}
APART = {**LAYER, "covers": ["a"]}, {"attachment": 1, "limit": 4, "covers": ["b"]}
TOWER = LAYER, {"attachment": 12, "limit": 20}


def on_counts(model, **more):
    return {"model": model, "applies_to": "counts", **more}


def factors(count):
    families = ["gamma", "lognormal", "gamma"][:count]
    each = [{"name": f"f{j}", "variance": 0.3, "weight": 0.3, "family": own} for j, own in enumerate(families)]
    return {"model": "common_factors", "factors": each}


def assert_within_errors(found, expected, tolerance):
    for name in ("VaR", "ES"):
        value, error = getattr(found, name), getattr(found, f"{name}_error")
        assert (abs(value - getattr(expected, name)) <= error + getattr(expected, f"{name}_error")).all(), name
        assert (error <= tolerance * value).all(), name


MIXED = [TWO[0], COUNTED, cell("c", 4, -1, 1)]
ON_TWO = [{**LAYER, "covers": ["a", "b"]}]
NEVER_EXHAUSTED = {
    "Gaussian": (MIXED, ON_TWO, on_counts("gaussian_copula", correlation=0.5), 1e-4),
    "t": (MIXED, APART, on_counts("t_copula", correlation=0.4, df=5), 1e-4),
    "Gumbel": (MIXED, ON_TWO, on_counts("gumbel_copula", theta=1.8), 1e-4),
    "drawn": (MIXED, APART, on_counts("gumbel_copula", theta=25), 1e-3),
    "two factors": (TWO, APART, factors(2), 1e-6),
    "three factors": (TWO, APART, factors(3), 1e-3),
    "a tower under a copula": (TWO, TOWER, on_counts("gaussian_copula", correlation=0.5), 5e-3),
    "a tower of 400 losses": ([cell("a", 500, 2, 1.5)], TOWER, None, 1e-3),
    "and of a wider count": (
        [{**cell("a", 1, 2, 1), "frequency": {"family": "negative_binomial", "mean": 300, "variance": 3000}}],
        TOWER,
        None,
        1e-3,
    ),
}


@pytest.mark.parametrize("name", NEVER_EXHAUSTED)
def test_limits_that_are_never_reached(name):
    """Other engines solve the same policies without their annual terms."""
    cells, policies, dependence, tolerance = NEVER_EXHAUSTED[name]
    far = 500 if len(cells) > 1 else 20_000
    limited = [{**policy, "annual": {"limit": far}} for policy in policies]
    asked = tolerance if tolerance > 1e-3 else None  # the others are the defaults
    found = compound.risk(model_of(cells, *limited, dependence=dependence), [0.95], tolerance=asked)
    assert_within_errors(found, compound.risk(model_of(cells, *policies, dependence=dependence), [0.95]), tolerance)


@pytest.mark.parametrize("correlation", [-0.6, 0.5, 1])
def test_a_stop_loss_on_the_total_by_both_routes(correlation):
    dependence = on_counts("gaussian_copula", correlation=correlation)
    model = model_of(TWO, {"annual": {"attachment": 20, "limit": 15}, "share": 0.7}, dependence=dependence)
    tolerance, levels = 1e-3 if correlation == 1 else 1e-4, np.array([0.995])
    found = book_law(Book.of(model), tolerance).figures(levels)
    assert_within_errors(found, compound.risk(model, levels, tolerance=1e-4), tolerance)


def test_discrete_losses_under_a_copula_on_counts():
    """Two cells of up to two losses of one size each, by the bivariate normal's rectangles."""
    sizes, probs, correlation = (5.0, 8.0), [0.5, 0.3, 0.2], 0.6
    count = {"family": "discrete", "values": [0, 1, 2], "probs": probs}
    cells = [{"frequency": count, "severity": {"family": "discrete", "values": [size], "probs": [1]}} for size in sizes]
    policy = {"attachment": 3, "limit": 4, "reinstatements": [1]}
    model = model_of(cells, policy, dependence=on_counts("gaussian_copula", correlation=correlation))
    edges, normal = stats.norm.ppf([1e-17, 0.5, 0.8, 1 - 1e-16]), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    law, paid = {}, 0.0
    for i, j in itertools.product(range(3), repeat=2):
        chance, recovered = normal.cdf(edges[[i + 1, j + 1]], lower_limit=edges[[i, j]]), min(2 * i + 4 * j, 8)
        law[5 * i + 8 * j - recovered] = law.get(5 * i + 8 * j - recovered, 0) + chance
        paid += chance * recovered
    x, p = np.transpose(sorted(law.items()))
    total = compound.distribution(model)
    np.testing.assert_allclose(total.pmf(x), p, atol=1e-5)
    found, VaR = compound.risk(model, [0.85]), x[np.searchsorted(np.cumsum(p), 0.85)]
    assert (found.VaR[0], found.VaR_error[0]) == (VaR, 0)
    assert found.ES[0] == pytest.approx(VaR + np.maximum(x - VaR, 0) @ p / 0.15, rel=1e-4)
    assert compound.recoveries(model).mean[0] == pytest.approx(paid, rel=1e-4)
    assert total.mean() == pytest.approx(13 * 0.7 - paid, rel=1e-4)


def test_a_tower_that_every_year_exhausts():
    """500 exponential losses, of which the policies then take exactly their annual limits."""
    losses = compound.Cell(compound.Fixed(500), compound.Exponential(1))
    layers = [{"attachment": at, "limit": 0.5, "annual": {"limit": 20}} for at in (0.25, 0.75)]
    found = compound.risk(model_of([losses], *layers), [0.9], tolerance=3e-3)
    assert abs(found.VaR[0] - (stats.gamma(500).ppf(0.9) - 40)) <= found.VaR_error[0] <= 3e-3 * found.VaR[0]


def test_many_small_losses_beside_a_tower():
    """Each is far below the lattice's step, so sharing it between two nodes would widen their sum."""
    cells = [compound.Cell(compound.Fixed(40_000), compound.Exponential(1), "many"), {**TWO[0], "name": "few"}]
    layers = [{**layer, "covers": ["few"]} for layer in TOWER]
    found = compound.risk(model_of(cells, *({**layer, "reinstatements": 30} for layer in layers)), [0.999])
    assert_within_errors(found, compound.risk(model_of(cells, *layers), [0.999]), 1e-3)


def test_a_heavy_tail_under_a_copula_on_losses():
    """What lies beyond the cell's table is a part of ES."""
    cells, copula = [cell("a", 2, 0, 2.3), TWO[1]], {"model": "gaussian_copula", "correlation": 0.3}
    found, expected = (
        compound.risk(model_of(cells, {**APART[0], **more}, dependence=copula), [0.999], tolerance=tolerance)
        for more, tolerance in (({"reinstatements": 12}, None), ({}, 1e-6))
    )
    assert_within_errors(found, expected, 1e-4)


def test_sensitivities_under_a_copula_on_losses():
    """Those outside the insured cell use its table as it stands."""
    copula = {"model": "gaussian_copula", "correlation": 0.3}
    model = model_of([TWO[0], cell("b", 30, -1, 1)], {**APART[0], "reinstatements": 30}, dependence=copula)
    law = Insured(inner=Auto()).law(model, 1e-4)
    found = beside_tables(law, np.array([0.99]))
    expected = compound.sensitivities(model_of(model.cells, APART[0], dependence=copula), [0.99])
    assert list(found) == ["b.frequency.mean", "b.severity.mu", "b.severity.sigma", "dependence.correlation"]
    for path, fields in found.items():
        assert fields[0] == pytest.approx(expected.VaR[expected.names.index(path)], rel=2e-3)


def test_the_chance_of_exhausting_a_tower_at_a_tight_tolerance():
    """Two losses, each of which takes a whole layer or nothing. Sampling blurs that atom, whatever the tolerance."""
    losses = compound.Cell(compound.Fixed(2), {"family": "discrete", "values": [1, 40], "probs": [0.9, 0.1]})
    model = model_of([losses], *({**layer, "reinstatements": 1} for layer in TOWER))
    found = compound.recoveries(model, [0.5], tolerance=3e-4)
    assert found.exhaust_probability == pytest.approx([0.01] * 3, abs=3e-4)
