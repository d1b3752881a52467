"""Contributions and sensitivities under annual terms, from books that share their errors."""

import numpy as np
import pytest

import compound
from compound.derivatives.dispatch import raw_contributions
from compound.flat.batch import Batch
from compound.solver import Solver
from tests.compound.engines.insured.test_dependence import APART, LAYER, ON_TWO, TOWER, factors, on_counts
from tests.compound.engines.insured.test_policies import FACTOR, TWO, cell, model_of

LEVELS = np.array([0.95])
GAUSSIAN = on_counts("gaussian_copula", correlation=0.5)
# With the tolerance, and the share of the total that an estimate may be.
NEVER_EXHAUSTED = {
    "a copula on counts": ([TWO[0], cell("b", 400, -6, 1.5), cell("c", 900, -6, 1)], ON_TWO, GAUSSIAN, None, 3e-3),
    "a factor that is not given": ([*TWO, cell("c", 30, -2, 1)], APART[:1], {**FACTOR, "variance": 0.1}, None, 1e-4),
    "three factors": (TWO, APART, factors(3), 1e-2, 1e-2),
    "a tower": (TWO, [{**layer, "covers": ["a"]} for layer in TOWER], None, 1e-2, 5e-2),
}


def assert_within_errors(found, expected):
    for name in ("VaR", "ES"):
        allowed = getattr(found, f"{name}_error") + getattr(expected, f"{name}_error")
        assert (abs(getattr(found, name) - getattr(expected, name)) <= allowed).all(), name


@pytest.mark.parametrize("name", NEVER_EXHAUSTED)
def test_contributions_under_limits_that_are_never_reached(name):
    """Other engines solve the same policies without their annual terms."""
    cells, policies, dependence, tolerance, share = NEVER_EXHAUSTED[name]
    model = model_of(cells, *({**policy, "annual": {"limit": 100}} for policy in policies), dependence=dependence)
    found = raw_contributions(Batch(model), LEVELS, Solver.of("auto", tolerance))
    expected = compound.allocation(model_of(cells, *policies, dependence=dependence), LEVELS)
    assert_within_errors(found, expected)
    assert (found.VaR_error < share * expected.VaR.sum()).all() and (found.ES_error < share * expected.ES.sum()).all()


def test_sensitivities_under_a_copula_on_counts_and_a_limit_that_is_never_reached():
    found = compound.sensitivities(model_of(TWO, {**APART[0], "reinstatements": 15}, dependence=GAUSSIAN), LEVELS)
    expected = compound.sensitivities(model_of(TWO, APART[0], dependence=GAUSSIAN), LEVELS)
    assert found.names == expected.names
    assert_within_errors(found, expected)
    assert (found.VaR_error < 1e-2 * np.maximum(abs(expected.VaR), 1)).all()


def test_sensitivities_of_one_loss_a_year():
    """The net is then the loss less the annual limit, which the quantile exhausts."""
    one = compound.Cell(compound.Fixed(1), compound.Exponential(10), "a")
    model = model_of([one], {"attachment": 5, "limit": 30, "annual": {"attachment": 2, "limit": 20}, "share": 0.9})
    found = compound.sensitivities(model, [0.99])
    exact = {"a.severity.mean": np.log(100), "policies.p0.annual.limit": -0.9, "policies.p0.share": -20}
    for name, VaR, ES, VaR_error, ES_error in zip(
        found.names, found.VaR, found.ES, found.VaR_error, found.ES_error, strict=True
    ):
        assert abs(VaR - exact.get(name, 0)) <= VaR_error < 1e-2, name
        assert abs(ES - exact.get(name, 0) - (name == "a.severity.mean")) <= ES_error < 1e-2, name


def test_policies_that_share_a_layer_until_one_moves():
    """Nearby books are then sampled, at the tolerance of sampling."""
    shares = [{**LAYER, "share": share} for share in (0.5, 0.3)]
    found = compound.sensitivities(
        model_of(TWO[:1], *({**own, "reinstatements": 15} for own in shares)), LEVELS, tolerance=1e-4
    )
    assert_within_errors(found, compound.sensitivities(model_of(TWO[:1], *shares), LEVELS))


def test_sensitivities_of_a_tower_at_a_loose_tolerance():
    """The upper layer can only move up, so a step that grew with the tolerance would take it far."""
    limited = ({**layer, "annual": {"limit": 100}} for layer in TOWER)
    found = compound.sensitivities(model_of(TWO[:1], *limited), LEVELS, tolerance=1e-2)
    expected = compound.sensitivities(model_of(TWO[:1], *TOWER), LEVELS)
    shared = [found.names.index(name) for name in expected.names]
    assert (abs(found.VaR[shared] - expected.VaR) <= found.VaR_error[shared] + expected.VaR_error).all()
