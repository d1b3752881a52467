"""What must hold for any model, on seeded random ones."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import compound
from compound import GPD, Cell, Lognormal, Poisson, Portfolio, Spliced
from tests.robustness.models import family, spread
from tests.strategies import FEW, cells, levels, scaled

LEVELS = np.array([0.5, 0.9, 0.99, 0.999, 0.9999])


def random_cell(seed):
    rng = np.random.default_rng(seed)
    money = spread(rng, 1e-2, 1e6)
    severity = family(rng, money)
    if seed % 3 == 0:
        severity = Spliced(
            5 * money, 0.1, Lognormal(math.log(money), 1, lower=money / 2), GPD(rng.uniform(0, 1.2), money, 0)
        )
    return spread(rng, 0.1, 1e5), severity


def agree(first, second, factor=1):
    """Within their error estimates."""
    for name in ("VaR", "ES"):
        a, b = factor * getattr(first, name), getattr(second, name)
        allowed = factor * getattr(first, f"{name}_error") + getattr(second, f"{name}_error")
        finite = np.isfinite(a)
        assert (a[~finite] == math.inf).all() and (b[~finite] == math.inf).all(), name
        assert np.isfinite(allowed[finite]).all(), name
        assert np.all(abs(a[finite] - b[finite]) <= allowed[finite] + 1e-13 * a[finite]), name


@pytest.mark.parametrize("seed", range(40))
def test_properties(seed):
    mean, severity = random_cell(seed)
    risk = compound.risk(Cell(Poisson(mean), severity), LEVELS)
    assert np.all(np.diff(risk.VaR) >= 0) and np.all(risk.VaR <= risk.ES) and np.all(risk.ES[1:] >= risk.ES[:-1])

    halves = Portfolio([Cell(Poisson(0.3 * mean), severity), Cell(Poisson(0.7 * mean), severity)])
    agree(risk, compound.risk(halves, LEVELS))

    scaled = Cell(Poisson(mean), severity, per_loss={"ceded_to": [{"share": 0.0123}]})
    agree(risk, compound.risk(scaled, LEVELS), factor=0.0123)

    positive = risk.VaR > 0
    loss = compound.distribution(Cell(Poisson(mean), severity))
    assert loss.sf(risk.VaR[positive]) == pytest.approx(1 - LEVELS[positive], rel=1e-3)


def solved(cells, levels):
    """The properties hold within the error estimates, whether or not those meet the tolerance."""
    with warnings.catch_warnings(action="ignore", category=compound.ToleranceWarning):
        return compound.risk(Portfolio.from_dict({"cells": cells}), levels)


@FEW
@given(st.lists(cells(), min_size=1, max_size=3), levels)
def test_figures_rise_with_the_level_and_es_is_at_least_var(model, levels):
    risk = solved(model, sorted(levels))
    assert np.isfinite(risk.VaR).all() and (risk.VaR <= risk.ES).all()
    for values, errors in ((risk.VaR, risk.VaR_error), (risk.ES, risk.ES_error)):
        assert (values[1:] + errors[1:] >= (1 - 1e-13) * values[:-1] - errors[:-1]).all()


@FEW
@given(st.lists(cells(), min_size=1, max_size=2), levels, st.floats(1e-9, 1e9))
def test_figures_scale_with_money(model, levels, factor):
    other = [scaled(cell, factor) for cell in model]
    agree(solved(model, levels), solved(other, levels), factor)


@FEW
@given(st.lists(cells(), min_size=2, max_size=4), levels, st.data())
def test_the_order_of_cells_does_not_matter(model, levels, data):
    other = data.draw(st.just(model[::-1]) | st.permutations(model))
    agree(solved(model, levels), solved(other, levels))


def test_a_batch_equals_its_models_one_by_one():
    rng = np.random.default_rng(0)
    severity = Spliced(10, 0.1, Lognormal(1, 1, lower=1), GPD(0.5, 5, 10))
    layers = {"net_of": [{"attachment": 30, "limit": 100, "share": 0.5}]}
    parameters = {
        "frequency.mean": np.exp(rng.uniform(0, 8, 12)),
        "severity.threshold": rng.uniform(10, 20, 12),
        "severity.tail.xi": rng.uniform(-0.2, 1.3, 12),
        "per_loss.net_of.0.attachment": rng.uniform(2, 50, 12),
        "per_loss.net_of.0.share": rng.choice([0.5, 1], 12),
    }
    batch = compound.risk(Cell(Poisson(1), severity, per_loss=layers), [0.9, 0.999], parameters=parameters)
    assert batch.VaR.shape == batch.method.shape == (12, 2)
    for j, (mean, threshold, xi, attachment, share) in enumerate(zip(*parameters.values(), strict=True)):
        severity = Spliced(threshold, 0.1, Lognormal(1, 1, lower=1), GPD(xi, 5, 10))
        cell = Cell(
            Poisson(mean), severity, per_loss={"net_of": [{"attachment": attachment, "limit": 100, "share": share}]}
        )
        one = compound.risk(cell, [0.9, 0.999])
        assert batch.VaR[j] == pytest.approx(one.VaR, rel=1e-9)
        assert batch.ES[j] == pytest.approx(one.ES, rel=1e-9)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(compound.ToleranceWarning, match="miss the tolerance 1e-15"):
        risk = compound.risk(Cell(Poisson(100), Lognormal(0, 2)), tolerance=1e-15)
    assert risk.VaR[0] == pytest.approx(5853.0601171, rel=1e-8)
