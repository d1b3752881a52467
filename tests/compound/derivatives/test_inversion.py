"""Contributions and sensitivities, against finite differences of separate solves and closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import (
    GPD,
    Binomial,
    Cell,
    Gamma,
    Lognormal,
    Mixture,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
    Spliced,
)
from compound.derivatives.dispatch import raw_contributions
from compound.flat.batch import Batch
from compound.solver import Solver

LEVELS = [0.9, 0.999]
SPLICED = Spliced(50, 0.1, Lognormal(2, 1, lower=1), GPD(0.5, 30, 40))
COVER = {"net_of": [{"attachment": 40, "limit": 200, "share": 0.8}]}
POISSON_CELLS = [
    Cell(Poisson(30), Lognormal(1, 1.8), name="a", labels={"line": "x"}),
    Cell(Poisson(8), SPLICED, name="b", labels={"line": "y"}),
    Cell(Poisson(12), Lognormal(2, 1.5), name="c", labels={"line": "x"}, per_loss=COVER),
]
MODELS = {
    "independent": Portfolio(POISSON_CELLS),
    "gamma factor": Portfolio(POISSON_CELLS, {"model": "common_factor", "family": "gamma", "variance": 0.3}),
    "lognormal factor": Portfolio(POISSON_CELLS, {"model": "common_factor", "family": "lognormal", "variance": 0.3}),
    "other counts": Portfolio(
        [
            Cell(NegativeBinomial(3, 0.1), Lognormal(1, 1.5), name="a"),
            Cell(Binomial(40, 0.7), Gamma(2, 3), name="b"),
            Cell(Poisson(6, p0=0.3), Pareto(2.2, 5), name="c"),
        ]
    ),
    "frequent": Portfolio([Cell(Poisson(1e5), Lognormal(0, 1), name="a"), Cell(Poisson(3), GPD(0.3, 200), name="b")]),
}


def value_of(model, path):
    head, *keys = path.split(".")
    data = model.to_dict()
    node = data[head] if head == "dependence" else next(cell for cell in data["cells"] if cell["name"] == head)
    for key in keys:
        node = node[int(key) if key.isdigit() else key]
    return node


def difference(model, path, levels):
    """A fourth-order difference of separate solves."""
    value = value_of(model, path)
    step = 1e-2 * (abs(value) or 1)
    offsets, weights = ([-2, -1, 1, 2], [1, -8, 8, -1]) if value or "mu" in path else (range(5), [-25, 48, -36, 16, -3])
    risk = compound.risk(model, levels, tolerance=1e-7, parameters={path: value + step * np.array(offsets)})
    return np.dot(weights, risk.VaR) / (12 * step), np.dot(weights, risk.ES) / (12 * step)


@pytest.mark.parametrize("name", MODELS)
def test_sensitivities_match_separate_solves(name):
    model = MODELS[name]
    slopes = compound.sensitivities(model, LEVELS)
    total = compound.risk(model, LEVELS)
    assert len(slopes.names) >= 7
    for j, path in enumerate(slopes.names):
        VaR, ES = difference(model, path, LEVELS)
        unit = abs(value_of(model, path)) or 1
        # A parameter with next to no effect is compared to the noise of the differences.
        assert np.all(abs(slopes.VaR[j] - VaR) <= 1e-4 * abs(VaR) + 1e-7 * total.VaR / unit), path
        assert np.all(abs(slopes.ES[j] - ES) <= 1e-4 * abs(ES) + 1e-7 * total.ES / unit), path
        assert np.all(slopes.VaR_error[j] <= 1e-4 * abs(VaR) + 1e-6 * total.VaR / unit), path


@pytest.mark.parametrize("name", MODELS)
def test_contributions_add_up_and_equal_the_derivative_in_mu(name):
    model = MODELS[name]
    parts, total = compound.allocation(model, LEVELS), compound.risk(model, LEVELS)
    raw = raw_contributions(Batch(model), np.array(LEVELS), Solver.of())
    assert raw.VaR[0].sum(axis=0) == pytest.approx(total.VaR, rel=1e-6)
    assert raw.ES[0].sum(axis=0) == pytest.approx(total.ES, rel=1e-6)
    assert parts.VaR.sum(axis=0) == pytest.approx(total.VaR, rel=1e-12)
    assert parts.ES.sum(axis=0) == pytest.approx(total.ES, rel=1e-12)
    assert np.all(parts.VaR_error < 1e-5 * total.VaR) and np.all(parts.ES_error < 1e-5 * total.ES)
    VaR, ES = difference(model, "a.severity.mu", LEVELS)
    assert parts.VaR[0] == pytest.approx(VaR, rel=1e-5)
    assert parts.ES[0] == pytest.approx(ES, rel=1e-5)


def test_contributions_that_do_not_add_up_are_within_their_errors(monkeypatch):
    model, right = MODELS["independent"], compound.allocation(MODELS["independent"], LEVELS)

    def spoilt(*arguments):
        raw = raw_contributions(*arguments)
        return raw._replace(VaR=raw.VaR * np.array([[1], [3], [1]]))

    monkeypatch.setattr("compound.derivatives.dispatch.raw_contributions", spoilt)
    wrong = compound.allocation(model, LEVELS)
    assert np.all(abs(wrong.VaR - right.VaR) > 1e-3 * right.VaR)
    assert np.all(abs(wrong.VaR - right.VaR) <= wrong.VaR_error)


def test_poisson_cells_with_one_severity_share_by_their_means():
    model = Portfolio([Cell(Poisson(mean), Lognormal(0, 2)) for mean in (10, 30, 60)])
    parts = compound.allocation(model, [0.999])
    assert abs(parts.VaR[:, 0] - np.array([0.1, 0.3, 0.6]) * 5853.0601171).max() <= parts.VaR_error.max() < 0.01
    assert parts.ES[:, 0] == pytest.approx(np.array([0.1, 0.3, 0.6]) * 9470.7068837, rel=1e-7)


def test_var_contributions_exist_when_a_mean_is_infinite():
    model = Portfolio([Cell(Poisson(10), Lognormal(2, 2), name="a"), Cell(Poisson(2), GPD(1.2, 1), name="b")])
    parts = compound.allocation(model, [0.999])
    risk = compound.risk(model, [0.999], parameters={"a.severity.mu": [1.999, 2.001]})
    assert parts.VaR[0] == pytest.approx(np.diff(risk.VaR, axis=0)[0] / 0.002, rel=1e-4)
    assert np.isfinite(parts.ES[0]).all() and parts.ES[1] == np.inf
    slopes = compound.sensitivities(model, [0.999])
    assert np.isfinite(slopes.VaR).all() and np.isnan(slopes.ES).all()


def test_at_a_var_of_zero_each_cell_carries_its_mean():
    model = Portfolio([Cell(Poisson(0.001), Lognormal(0, 1)), Cell(Poisson(0.002), Gamma(2, 3))])
    parts = compound.allocation(model, [0.99])
    assert (parts.VaR == 0).all()
    assert parts.ES[:, 0] == pytest.approx([0.1 * stats.lognorm(1).mean(), 0.2 * 6], rel=1e-7)


def test_a_mixture_weight_moves_against_the_others():
    cell = Cell(Poisson(20), Mixture([0.9, 0.1], [Lognormal(0, 1), Lognormal(2, 1.5)]))
    slopes = compound.sensitivities(cell, [0.99])
    weights = np.array([0.1 - 1e-4, 0.1 + 1e-4])
    risk = compound.risk(cell, [0.99], parameters={"severity.weights.0": 1 - weights, "severity.weights.1": weights})
    expected = np.diff(risk.VaR[:, 0])[0] / 2e-4
    assert slopes.VaR[slopes.names.index("cell.severity.weights.1"), 0] == pytest.approx(expected, rel=1e-4)
    assert slopes.VaR[slopes.names.index("cell.severity.weights.0"), 0] == pytest.approx(-expected, rel=1e-4)


def test_batches_equal_single_models():
    model = MODELS["gamma factor"]
    parameters = {"a.severity.sigma": [1.2, 1.8], "dependence.variance": [0.1, 0.3]}
    for function in (compound.allocation, compound.sensitivities):
        assert function(model, LEVELS, parameters=parameters).VaR[1] == pytest.approx(function(model, LEVELS).VaR)


def test_groups_stand_alone_with_the_common_factor():
    model = MODELS["gamma factor"]
    groups = compound.group_risk(model, "line", LEVELS)
    assert groups.names == ("line=x", "line=y")
    # A gamma factor on one Poisson cell makes it negative binomial.
    alone = compound.risk(Cell(NegativeBinomial(mean=8, variance=8 + 0.3 * 64), SPLICED), LEVELS)
    assert groups.VaR[1] == pytest.approx(alone.VaR, rel=1e-6)
    with pytest.raises(compound.ModelError, match="did you mean 'line'"):
        compound.group_risk(model, "lines")


def test_a_contribution_whose_quadrature_fails_comes_from_the_lattice():
    """This gamma's tail has more rounding than the level allows. Two such Poisson cells share the total by rate."""
    cells = [Cell(Poisson(mean), Gamma(0.071, 1.0, upper=2.455), name=str(mean)) for mean in (40, 60)]
    batch, levels = Batch(Portfolio(cells)), np.array([0.999999])
    found, whole = raw_contributions(batch, levels, Solver.of()), compound.risk(batch.base, levels)
    assert found.VaR.ravel() == pytest.approx(whole.VaR * [0.4, 0.6], rel=1e-4)


def test_a_sensitivity_whose_quadrature_fails_comes_from_the_lattice():
    def cell(upper):
        count = NegativeBinomial(r=264.7401444022708, p=0.7333005550513516)
        return Cell(count, Gamma(0.07098230944482282, 1.0, upper=upper))

    upper, level = 2.4552368581060846, [0.999999]
    slopes = compound.sensitivities(cell(upper), level)
    above, below = (compound.risk(cell(upper + step), level) for step in (0.01, -0.01))
    slot = [name.rpartition(".")[2] for name in slopes.names].index("upper")
    assert slopes.VaR[slot] == pytest.approx((above.VaR - below.VaR) / 0.02, rel=1e-3)
    assert slopes.ES[slot] == pytest.approx((above.ES - below.ES) / 0.02, rel=1e-3)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.999])
@pytest.mark.parametrize("beside", [0, 2])
@pytest.mark.parametrize("mean", [3, 400])
def test_the_sensitivity_to_a_p0_of_0(mean, beside, level):
    """All losses are exponential, so given their number the total is a gamma. Its law is linear in p0."""
    counts = np.arange(1, 700)
    cells = [Cell(Poisson(mean, p0=0.0), Gamma(1, 1), name="a")]
    cells += [Cell(Binomial(beside, 1.0), Gamma(1, 1), name="b")] * (beside > 0)
    chances, shapes = stats.poisson.pmf(counts, mean) / -np.expm1(-mean), counts + beside
    x, ES = (getattr(compound.risk(Portfolio(cells), [level], tolerance=1e-8), name)[0] for name in ("VaR", "ES"))
    sf = stats.gamma.sf(x, beside) if beside else 0.0
    stop_loss = beside * stats.gamma.sf(x, beside + 1) - x * sf
    exact = (sf - (1 - level)) / (chances @ stats.gamma.pdf(x, shapes)), stop_loss / (1 - level) - (ES - x)
    found = compound.sensitivities(Portfolio(cells), [level])
    slot = found.names.index("a.frequency.p0")
    assert (found.VaR[slot, 0], found.ES[slot, 0]) == pytest.approx(exact, rel=1e-5)
    assert found.VaR_error[slot, 0] < 1e-3 * abs(exact[0])


@pytest.mark.parametrize(
    ("shape", "level", "tolerance"),
    [(0.05, 0.01, 1e-3), (3, 0.01, 1e-6), (12.5, 0.999999, 1e-3), (12.5 * 1.184, 0.999999, 1e-3)],
)
def test_a_sensitivity_is_within_its_error_in_either_far_tail(shape, level, tolerance):
    """VaR and ES are in proportion to the scale."""
    found = compound.sensitivities(Cell(Binomial(1, 1.0), Gamma(shape, 1), name="a"), [level], tolerance=tolerance)
    slot, VaR = found.names.index("a.severity.scale"), stats.gamma.ppf(level, shape)
    assert abs(found.VaR[slot, 0] - VaR) <= found.VaR_error[slot, 0]
    assert abs(found.ES[slot, 0] - shape * stats.gamma.sf(VaR, shape + 1) / (1 - level)) <= found.ES_error[slot, 0]


def test_the_sensitivity_of_a_layer_that_is_all_but_out_of_reach():
    layer = {"ceded_to": [{"attachment": 37.0, "limit": 100.0}]}
    found = compound.sensitivities(Cell(Poisson(0.1), Lognormal(0, 0.127), per_loss=layer, name="a"), [0.5])
    slope = found.ES[found.names.index("a.per_loss.ceded_to.0.attachment"), 0]
    assert slope == pytest.approx(-0.2 * stats.norm.sf(np.log(37) / 0.127), rel=1e-4, abs=0)


@pytest.mark.parametrize("money", [1e-6, 1e9])
def test_a_location_at_0_has_the_same_sensitivity_in_any_unit_of_money(money):
    def slope(money):
        severity = {"family": "g_and_h", "a": 0.0, "b": money, "g": 0.9, "h": 0.03}
        found = compound.sensitivities(Cell(Poisson(7), severity, name="c"), [0.999])
        return found.VaR[found.names.index("c.severity.a"), 0]

    assert slope(money) == pytest.approx(slope(1.0), rel=1e-3)


def test_a_shift_of_one_loss_shifts_a_low_quantile_as_far():
    found = compound.sensitivities(Cell(Binomial(1, 1.0), GPD(0.07, 1000), name="c"), [0.01])
    assert found.VaR[found.names.index("c.severity.loc"), 0] == pytest.approx(1, rel=1e-3)


def test_the_corner_where_a_tail_starts_at_its_threshold_needs_no_lattice(monkeypatch):
    """The lattice would take a hundred times as long, and say no more."""
    monkeypatch.delattr("compound.derivatives.lattice.sensitivities")
    cell = Cell(Poisson(8), Spliced(50, 0.1, Lognormal(2, 1), GPD(0.5, 30, 50)))
    found = compound.sensitivities(cell, LEVELS)
    assert np.isfinite([found.VaR, found.VaR_error]).all()


@pytest.mark.parametrize(("low", "within"), [(0.865, 1e-3), (1e-7, 0.03)])
def test_the_rounding_of_a_year_with_one_loss_is_counted(low, within):
    def ES(low):
        a, width = 1 + 4 * (125.9 - low) / (159.5 - low), 159.5 - low
        return low + width * a / 6 * stats.beta.sf(stats.beta.isf(1e-3, a, 6 - a), a + 1, 6 - a) / 1e-3

    severity = {"family": "pert", "low": low, "mode": 125.9, "high": 159.5}
    found = compound.sensitivities(Cell(compound.Fixed(1), severity), [0.999])
    exact = (ES(low + 0.01) - ES(low - 0.01)) / 0.02
    assert abs(found.ES[0, 0] - exact) < found.ES_error[0, 0] < within


def test_a_density_that_ripples_at_the_quantile_is_counted():
    counts = np.arange(200)

    def VaR(r):
        chances = stats.nbinom.pmf(counts, r, 0.0047)
        return optimize.brentq(lambda x: chances[0] + chances[1:] @ stats.gamma.cdf(x, 46.4 * counts[1:]) - 0.1, 1, 1e3)

    found = compound.sensitivities(Cell(NegativeBinomial(0.5638, 0.0047), Gamma(46.4, 1)), [0.1])
    exact = np.array([1, -8, 8, -1]) @ [VaR(0.5638 + 2e-5 * k) for k in (-2, -1, 1, 2)] / 24e-5
    assert abs(found.VaR[0, 0] - exact) < found.VaR_error[0, 0] < 1e-5 * exact


def test_a_cell_that_lies_far_beyond_the_quantile_has_its_aliasing_counted():
    """The other cell's mean is infinite, and its losses all but never matter. So this cell contributes its own ES."""
    count = NegativeBinomial(1, 1e-6, p0=0.0)  # a geometric sum of exponential losses is exponential
    model = Portfolio([Cell(count, compound.Exponential(1)), Cell(Poisson(1e-15), GPD(2, 1))])
    found, exact = compound.allocation(model, [0.01]), 1e6 * (1 - np.log(0.99))
    assert abs(found.ES[0, 0] - exact) < found.ES_error[0, 0] < 1e-7 * exact
