"""Sensitivities at the edge of a parameter's domain, where the figures are not smooth.

The expected values take no differences. In a Poisson cell, the losses beside any given one make an ordinary year
(Mecke's formula), so a derivative is an integral of the total's own density or tail.
"""

import numpy as np
import pytest
from scipy import stats

import compound
from tests.compound.engines.copula.two_cells import Pair, gamma_sum, total_sf

LEVEL, MEAN, RETENTION, SCALE = 0.999, 20.0, 20.0, 3.0
OTHER = {"name": "b", "frequency": compound.Poisson(30), "severity": compound.Lognormal(1, 1)}
# Each changes the engine, and not the total.
IDLE = {"attachment": 1e4, "limit": 1e3, "share": 1e-9}
ROUTES = {
    "inversion": {},
    "lattice": {"other": {"annual": {"net_of": [IDLE]}}},
    "copula": {"dependence": {"model": "gaussian_copula", "correlation": 1e-8}},
    "annual terms": {"more": [{"name": "idle", "covers": ["b"], "reinstatements": 1, **IDLE}]},
}


def lomax(alpha):
    return compound.Lomax(alpha, SCALE)


def model_of(severity, *policies, mean=MEAN, own=None, other=None, more=(), dependence=None):
    cell = {"name": "a", "frequency": compound.Poisson(mean), "severity": severity, **(own or {})}
    named = [{"name": name, "covers": ["a"], **terms} for name, terms in zip("pq", policies, strict=False)]
    cells = [cell, OTHER | (other or {})]
    return compound.Portfolio.from_dict({"cells": cells, "policies": [*named, *more], "dependence": dependence})


def slopes(model, path, level=LEVEL):
    """Of VaR and ES; and their errors."""
    found = compound.sensitivities(model, [level])
    return np.array([[found.VaR, found.ES], [found.VaR_error, found.ES_error]])[..., found.names.index(path), 0]


def weights(model, net):
    """What a unit more of one loss, which is otherwise left at `net`, adds to VaR and to ES."""
    VaR, total = compound.risk(model, [LEVEL]).VaR[0], compound.distribution(model)
    return np.array([total.pdf(VaR - net) / total.pdf(VaR), total.sf(VaR - net) / (1 - LEVEL)])


def excess(alpha, x):
    """E max(X - x, 0) of the Lomax."""
    return SCALE / (alpha - 1) * (1 + x / SCALE) ** (1 - alpha)


@pytest.mark.parametrize("route", ROUTES)
def test_the_share_of_a_whole_unlimited_layer_on_a_heavy_tail(route):
    layer = {"attachment": RETENTION}
    expected = -MEAN * excess(1.1, RETENTION) * weights(model_of(lomax(1.1), layer), RETENTION)
    found, error = slopes(model_of(lomax(1.1), layer, **ROUTES[route]), "policies.p.share")
    assert (abs(found - expected) <= error + 1e-5 * abs(expected)).all() and (error < 1e-2 * abs(expected)).all()


def test_a_sweep_may_mix_heavy_and_light_tails_and_whole_and_part_shares():
    model = model_of(lomax(2), own={"per_loss": {"net_of": [{"attachment": RETENTION}]}})
    path, alphas, shares = "a.per_loss.net_of.0.share", [1.2, 9, 1.2, 0.8], [1, 1, 0.5, 1]
    swept = compound.sensitivities(model, [LEVEL], parameters={"a.severity.alpha": alphas, path: shares})
    for found, alpha, share in zip(swept.VaR[:, swept.names.index(path), 0], alphas, shares, strict=True):
        own = model_of(lomax(alpha), {"attachment": RETENTION, "share": share})
        assert found == pytest.approx(slopes(own, "policies.p.share")[0, 0], rel=1e-3, nan_ok=True)
        assert np.isnan(found) == (alpha < 1)  # the derivative is then infinite


def test_the_share_of_a_layer_whose_limit_is_far_above_the_VaR():
    alpha, limit = 1.05, 1e9
    model, top = model_of(lomax(alpha), {"attachment": RETENTION, "limit": limit}), RETENTION + limit
    beyond = limit * stats.lomax.sf(top, alpha, scale=SCALE)
    inside = excess(alpha, RETENTION) - excess(alpha, top) - beyond
    expected = -MEAN * (inside * weights(model, RETENTION) + [0, beyond / (1 - LEVEL)])
    found, error = slopes(model, "policies.p.share")
    assert (abs(found - expected) <= error + 1e-5 * abs(expected)).all() and error[0] < 1e-2 * abs(expected[0])


@pytest.mark.parametrize("route", ["inversion", "copula"])
def test_where_no_other_term_can_stand_for_a_share_its_error_says_so(route):
    layers = [{"attachment": RETENTION, "share": share} for share in (0.6, 0.4)]
    expected = -MEAN * excess(1.3, RETENTION) * weights(model_of(lomax(1.3), *layers), RETENTION)
    found, error = slopes(model_of(lomax(1.3), *layers, **ROUTES[route]), "policies.p.share")
    assert (abs(found - expected) <= error).all() and (error < 5 * abs(found - expected)).all()


def test_the_share_of_a_layer_that_is_not_yet_taken():
    model = model_of(lomax(1.3), own={"per_loss": {"ceded_to": [{"attachment": RETENTION, "share": 0.0}]}})
    found, error = slopes(model, "a.per_loss.ceded_to.0.share")
    assert (abs(found - MEAN * excess(1.3, RETENTION)) <= error).all() and error[0] < found[0]


@pytest.mark.parametrize("route", ROUTES)
def test_an_attachment_of_0_under_many_tiny_losses(route):
    """Each loss within the layer is left at the attachment."""
    model = model_of(compound.Gamma(0.3, SCALE), {"limit": 5.0}, **ROUTES[route])
    found, error = slopes(model, "policies.p.attachment")
    assert (abs(found - MEAN * stats.gamma.cdf(5, 0.3, scale=SCALE)) <= error).all() and (error < found / 2).all()


def test_a_truncation_at_0():
    """It takes the density at 0 from the count. That is infinite for a shape below 1, and 0 for one above."""
    path = "a.severity.lower"
    assert np.isnan(slopes(model_of(compound.Gamma(0.9, SCALE, lower=0.0)), path)).all()
    found, error = slopes(model_of(compound.Gamma(1.2, SCALE, lower=0.0)), path)
    assert (abs(found) <= error).all()
    model = model_of(compound.Gamma(1, SCALE, lower=0.0))
    assert slopes(model, path)[0] == pytest.approx(MEAN / SCALE * slopes(model, "a.frequency.mean")[0], rel=1e-5)
    with_zeros = {"family": "g_and_h", "a": 0, "b": 1, "g": 1, "h": 0.1, "lower": 0}
    assert np.isnan(slopes(model_of(with_zeros), path)).all()


@pytest.mark.parametrize("dependence", [None, {"model": "gaussian_copula", "correlation": 0.3}])
def test_insurance_that_leaves_nothing(dependence):
    """A lower share leaves a multiple of the gross total. A higher attachment leaves that much of each loss."""
    cells = [compound.Cell(compound.Poisson(5), compound.Gamma(2, SCALE), name) for name in "ab"]
    gross = compound.risk(compound.Portfolio(cells, dependence), [0.99])
    model = compound.Portfolio(cells, dependence, [{"name": "p", "limit": 100.0}])
    assert compound.risk(model, [0.99]).VaR[0] == 0
    assert slopes(model, "policies.p.share", 0.99)[0] == pytest.approx([-gross.VaR[0], -gross.ES[0]], rel=1e-5)
    if dependence is None:
        assert slopes(model, "policies.p.attachment", 0.99)[0, 0] == pytest.approx(stats.poisson.ppf(0.99, 10))


def test_a_cell_that_never_has_a_loss_under_annual_terms():
    """A step in the chance of a loss must be far below the tail's. The total's law is linear in that chance."""
    severity, level, light = compound.Weibull(0.7, 27), 0.9999, {"frequency": compound.Poisson(3)}
    light["severity"] = compound.Weibull(1.5, 1)
    never = {"frequency": compound.Poisson(MEAN, p0=1.0)}
    model = model_of(severity, own=never, other=light, **ROUTES["annual terms"])
    VaR = compound.risk(without := compound.Cell(**light), [level]).VaR[0]
    with_it = compound.distribution(model_of(severity, other=light)).sf(VaR)
    expected = (1 - level - with_it) / compound.distribution(without).pdf(VaR)
    found, error = slopes(model, "a.frequency.p0", level)[:, 0]
    assert abs(found - expected) <= error < 1e-2 * abs(expected)


def test_gumbels_copula_at_independence_far_in_a_light_tail():
    first, second, level, step = gamma_sum(10, 2, 1), gamma_sum(5, 1, 3), 0.9999, 1e-7
    cells = [own.cell.model_copy(update={"name": name}) for own, name in ((first, "a"), (second, "b"))]
    model = compound.Portfolio(cells, Pair(theta=1.0).dependence)
    VaR = compound.risk(model, [level]).VaR[0]
    before, after = (total_sf(first, second, Pair(theta=theta), VaR) for theta in (1.0, 1 + step))
    expected = (after - before) / step / compound.distribution(model).pdf(VaR)
    found, error = slopes(model, "dependence.theta", level)[:, 0]
    assert abs(found - expected) <= error < 1e-2 * expected


def test_the_split_of_what_an_unlimited_stop_loss_leaves_of_a_heavy_tail():
    """The attachment is reached in nearly every year. The sum then says nothing of the total, so the means split it."""
    heavy = compound.Cell(compound.Poisson(30), lomax(1.3), "heavy")
    light = compound.Cell(compound.Poisson(30), compound.Gamma(2, 10), "light")
    policy = {"name": "p", "covers": ["heavy", "light"], "annual": {"attachment": 100}}
    found = compound.allocation(compound.Portfolio([heavy, light, OTHER], policies=[policy]), [0.99])
    expected = 100 * excess(1.3, 0) / (excess(1.3, 0) + 20)
    assert abs(found.VaR[0] - expected) <= found.VaR_error[0] < expected / 4
    assert abs(found.ES[0] - expected) <= found.ES_error[0]
