"""An annual limit far above the net VaR, on a tail that may reach it.

Years that pass such a limit are far above the VaR, and nearly all do so by one loss. So the limit adds the stop-loss
of single losses to the ES, and next to nothing to the VaR.
"""

import pytest

import compound
from tests.compound.engines.insured.test_dependence import on_counts
from tests.compound.engines.insured.test_policies import FACTOR, cell, model_of

LEVEL, MEAN, ALPHA, SCALE = 0.99, 30, 1.4, 3.0
HEAVY = compound.Cell(compound.Poisson(MEAN), compound.Lomax(ALPHA, SCALE), "a")
CELLS = [HEAVY, cell("b", 30, 3, 1)]


def beyond(x):
    """The expected sum of the losses' parts above x."""
    return MEAN * SCALE / (ALPHA - 1) * (1 + x / SCALE) ** (1 - ALPHA)


def assert_adds_its_stop_loss(terms, limit, dependence=None):
    annual, terms = terms.get("annual", {}), {"covers": ["a"], **terms}
    found = compound.risk(model_of(CELLS, terms | {"annual": annual | {"limit": limit}}, dependence=dependence), LEVEL)
    without = compound.risk(model_of(CELLS, terms, dependence=dependence), LEVEL)
    more = terms.get("share", 1) * beyond(limit) / (1 - LEVEL)
    assert abs(found.VaR - without.VaR) <= found.VaR_error + without.VaR_error + 1e-7 * without.VaR
    assert abs(found.ES - without.ES - more) <= found.ES_error + without.ES_error + 1e-5 * more


@pytest.mark.parametrize(
    "terms",
    [{"annual": {"attachment": 100}}, {"share": 0.8}, {"share": 0.8, "attachment": 10, "annual": {"attachment": 30}}],
    ids=["a small deductible", "a part share", "both"],
)
def test_independent_cells(terms):
    assert_adds_its_stop_loss(terms, 1e8)


@pytest.mark.parametrize("dependence", [FACTOR, on_counts("gaussian_copula", correlation=0.5)])
def test_dependent_counts(dependence):
    assert_adds_its_stop_loss({"annual": {"attachment": 100}}, 1e8, dependence)


@pytest.mark.parametrize("limit", [50.0, 1e5])
def test_a_tiny_deductible_is_kept_once_in_nearly_every_year(limit):
    """Whether the limit is small beside the VaR or large. It takes the deductible's place where it is exhausted."""
    deductible = 1e-2
    found, without = (
        compound.risk(model_of(CELLS, {"covers": ["a"], "annual": annual}), LEVEL, tolerance=1e-7)
        for annual in ({"attachment": deductible, "limit": limit}, {"limit": limit})
    )
    assert found.VaR - without.VaR == pytest.approx([deductible * (limit > 1e3)], abs=deductible / 20)


def test_what_two_policies_pay_beyond_a_tiny_deductible():
    """With one loss in nearly every year, that is less by the deductible."""
    policies = [{"covers": ["a"], "annual": {"limit": 1e4}}, {"covers": ["b"], "annual": {"attachment": 500}}]
    without = compound.recoveries(model_of(CELLS, *policies), LEVEL)
    policies[0]["annual"] = {"attachment": 0.1, "limit": 1e4 - 0.1}
    assert without.VaR[-1] - compound.recoveries(model_of(CELLS, *policies), LEVEL).VaR[-1] == pytest.approx(
        [0.1], abs=0.01
    )


@pytest.mark.parametrize("annual", [{"limit": 1e8}, {"attachment": 1e6, "limit": 1e9}], ids=["limit", "layer"])
@pytest.mark.parametrize("as_policy", [True, False])
def test_a_simulation_counts_terms_that_no_drawn_year_reaches(annual, as_policy):
    policies = [{"covers": ["a"], "annual": annual}] * as_policy
    heavy = HEAVY if as_policy else compound.Cell.from_dict(HEAVY.to_dict() | {"annual": {"net_of": [annual]}})
    found = compound.risk(model_of([heavy, CELLS[1]], *policies), LEVEL, method="monte_carlo", samples=20_000)
    start = annual.get("attachment", 0.0)
    ES = compound.risk(model_of(CELLS if start else CELLS[1:]), LEVEL).ES
    expected = ES + (beyond(start + annual["limit"]) - beyond(start) * (start > 0)) / (1 - LEVEL)
    assert abs(found.ES - expected) <= 2 * found.ES_error < 0.05 * expected
