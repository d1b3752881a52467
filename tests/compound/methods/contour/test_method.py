"""Both methods as users call them."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from compound import (
    GPD,
    Binomial,
    Cell,
    Fixed,
    Gamma,
    Lognormal,
    Lomax,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
    Spliced,
    Weibull,
    distribution,
    risk,
)
from compound.errors import MethodError, ToleranceWarning
from compound.flat.batch import Batch
from compound.models.dependence import CommonFactor, GaussianCopula
from compound.models.severity import DiscreteSeverity
from compound.solver import Solver

REFERENCE = {row["name"]: row for row in json.loads((Path(__file__).parents[3] / "data/reference.json").read_text())}
WITHOUT_A_CUT = ("exponential", "capped", "bounded", "weibull", "gamma", "burr")
# Its VaR is close to atoms that the layer makes.
AMONG_ATOMS = "insured-1"
WITH_A_CUT = [name for name in REFERENCE if not any(word in name for word in (*WITHOUT_A_CUT, AMONG_ATOMS))]
BOTH = pytest.mark.parametrize("method", ["contour", "contour_series"])
STANDARD = Cell(Poisson(100), Lognormal(0, 2))
SPLICED = Cell(Poisson(30), Spliced(5, 0.15, Lognormal(0, 1.5), Pareto(1.5, 5)))


def assert_within_its_estimate(ours, VaR, ES, uncertainty):
    assert abs(ours.VaR - VaR) <= ours.VaR_error + uncertainty * VaR
    assert ours.ES == ES if math.inf == ES else abs(ours.ES - ES) <= ours.ES_error + uncertainty * ES


def against_reference(name, method):
    row = REFERENCE[name]
    ours = risk(Portfolio.from_dict(row["model"]), [row["level"]], method)
    assert list(ours.method) == [method]
    assert_within_its_estimate(ours, row["VaR"], float(row["ES"]), row["uncertainty"])
    return abs(ours.VaR[0] / row["VaR"] - 1)


def against_auto(model, method, level=0.999):
    ours, auto = risk(model, [level], method), risk(model, [level])
    assert_within_its_estimate(ours, auto.VaR[0], auto.ES[0], 1e-6)
    return abs(ours.VaR[0] / auto.VaR[0] - 1)


@pytest.mark.parametrize("name", WITH_A_CUT)
def test_contour_meets_the_reference(name):
    assert against_reference(name, "contour") <= REFERENCE[name]["uncertainty"]


@pytest.mark.parametrize(
    "name", [name for name in WITH_A_CUT if "pareto" in name or "-gpd(" in name or name == "halperin-section-6"]
)
def test_the_expansion_meets_the_reference(name):
    assert against_reference(name, "contour_series") < 1e-4


@pytest.mark.parametrize(
    "name",
    [
        "poisson(100)-lognormal(0,2)",
        "poisson(1000)-lognormal(1,3)",
        "rare-truncated-lognormal",
        "poisson-truncated-lognormal",
        "rare-spliced-lognormal",
        "portfolio-0",
    ],
)
def test_the_saddle_points_are_near_the_reference_and_say_how_near(name):
    assert 1e-4 < against_reference(name, "contour_series") < 0.02


def random_cell(seed):
    uniform = np.random.default_rng(seed).uniform
    frequency, mu = Poisson(10 ** uniform(0, 3)), uniform(0, 10)
    if seed % 2:
        return Cell(frequency, Lognormal(mu, uniform(0.8, 3)))
    sigma = uniform(0.3, 2)
    threshold = math.exp(mu + sigma * uniform(-0.5, 2.5))
    tail = Pareto(uniform(0.8, 3), threshold)
    return Cell(frequency, Spliced(threshold, 10 ** uniform(-2, -0.3), Lognormal(mu, sigma), tail))


@pytest.mark.parametrize("seed", range(60))
def test_random_cells(seed):
    cell = random_cell(seed)
    assert against_auto(cell, "contour") < 1e-6
    try:
        assert against_auto(cell, "contour_series") < (0.05 if seed % 2 else 1e-3)
    except MethodError as error:
        assert "too low" in str(error)
        assert cell.severity.sigma < 1.7 if seed % 2 else cell.severity.tail.alpha > 2


@pytest.mark.parametrize(
    ("severity", "exact"),
    [
        (Lognormal(1, 0.2), stats.lognorm(0.2, scale=math.e)),
        (Lognormal(1, 4), stats.lognorm(4, scale=math.e)),
        (Pareto(1.001, 3), stats.pareto(1.001, scale=3)),
        (Pareto(0.2, 3), stats.pareto(0.2, scale=3)),
        (Lomax(2, 7), stats.lomax(2, scale=7)),
        (GPD(0.02, 2, 1), stats.genpareto(0.02, 1, 2)),
    ],
)
def test_one_loss_is_recovered_far_into_the_tail(severity, exact):
    """The paper's own checks, in sections 3.3 and 4.2."""
    loss, p = distribution(Cell(Fixed(1), severity), "contour"), np.array([1e-2, 1e-6, 1e-12])
    np.testing.assert_allclose(loss.sf(exact.isf(p)), p, rtol=1e-8)
    np.testing.assert_allclose(loss.pdf(exact.isf(p)), exact.pdf(exact.isf(p)), rtol=1e-7)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.001, 3])
def test_stop_loss_and_limited_mean_of_a_pareto(alpha):
    x = np.array([1e3, 1e6])
    tail = Solver.of("contour").tail(Batch(Portfolio([Cell(Fixed(1), Pareto(alpha, 1))])), x)
    limited = 1 + (np.log(x) if alpha == 1 else (x ** (1 - alpha) - 1) / (1 - alpha))
    np.testing.assert_allclose(tail.limited_mean[0], limited, rtol=1e-8)
    np.testing.assert_allclose(tail.stop_loss[0], x ** (1 - alpha) / (alpha - 1) if alpha > 1 else np.inf, rtol=1e-9)


@BOTH
@pytest.mark.parametrize("frequency", [NegativeBinomial(mean=30, variance=90), Binomial(40, 0.3), Fixed(5)])
def test_other_frequencies(method, frequency):
    assert against_auto(Cell(frequency, SPLICED.severity), method) < 1e-5


@pytest.mark.parametrize(
    ("method", "family"), [("contour", "gamma"), ("contour", "lognormal"), ("contour_series", "gamma")]
)
def test_a_portfolio_with_a_common_factor(method, family):
    cells = [SPLICED, Cell(Poisson(4), GPD(0.5, 20)), Cell(Poisson(50), Gamma(2, 1, upper=6))]
    assert against_auto(Portfolio(cells, CommonFactor(0.1, family)), method, 0.9999) < 1e-4


def test_the_path_stays_clear_of_a_lognormal_factors_branch_points():
    cell = Cell(Poisson(0.125), Spliced(1, 0.0235, Gamma(15, 0.05), Pareto(7, 1)))
    assert against_auto(Portfolio([cell], CommonFactor(0.73, "lognormal")), "contour", 0.9999) < 1e-5


def test_losses_of_nearly_one_size_ripple_the_tail():
    assert against_auto(Cell(Poisson(60), Lognormal(0, 0.03)), "contour") < 1e-6


@BOTH
def test_an_empirical_body(method):
    body = DiscreteSeverity(tuple(np.random.default_rng(1).uniform(0, 10, 200)))
    assert against_auto(Cell(Poisson(50), Spliced(10, 0.1, body, GPD(0.6, 7, 10))), method) < 1e-5


@BOTH
def test_levels_and_parameter_sets_match_single_calls(method):
    both = risk(SPLICED, [0.99, 0.9999], method, parameters={"cell.frequency.mean": [30, 60]})
    assert both.VaR[0, 1] == pytest.approx(distribution(SPLICED, method).value_at_risk(0.9999), rel=1e-6)
    assert both.ES[1, 0] == pytest.approx(risk(Cell(Poisson(60), SPLICED.severity), [0.99]).ES[0], rel=1e-5)


@BOTH
def test_the_atom_at_zero(method):
    loss = distribution(Cell(Poisson(0.01), Pareto(2, 1)), method)
    assert loss.value_at_risk(0.9) == 0
    assert loss.expected_shortfall(0.9) == pytest.approx(0.2)
    assert loss.pmf(0) == pytest.approx(math.exp(-0.01))


@BOTH
@pytest.mark.parametrize("cell", [STANDARD, SPLICED])
def test_a_level_or_point_that_is_too_low_is_refused(method, cell):
    with pytest.raises(MethodError, match=rf"level 0\.01 is too low for {method}"):
        risk(cell, [0.999, 0.01], method)
    with pytest.raises(MethodError, match="point 20 is too low"):
        distribution(cell, method).cdf([1e5, 20])


@pytest.mark.parametrize("cell", [STANDARD, SPLICED, Cell(Poisson(1), SPLICED.severity)])
def test_every_point_that_is_answered_is_within_its_error(cell):
    batch, x = Batch(Portfolio([cell])), np.geomspace(2, 2e4, 17)
    auto = Solver.of("auto").tail(batch, x)
    for method in ("contour", "contour_series"):
        ours = Solver.of(method).tail(batch, x)
        assert np.isfinite(ours.sf[0, -3:]).all()
        for name in ("sf", "stop_loss"):
            answered = ~np.isnan(getattr(ours, name))
            allowed = getattr(ours, f"{name}_error") + getattr(auto, f"{name}_error")
            assert answered[0, -1] and (abs(getattr(ours, name) - getattr(auto, name)) <= allowed)[answered].all()


def test_a_grid_keeps_the_points_that_are_high_enough():
    tail = Solver.of("contour").tail(Batch(Portfolio([STANDARD])), np.array([20, 5853.0601171]))
    np.testing.assert_allclose(tail.sf[0], [np.nan, 1e-3], rtol=1e-8)


def test_the_series_refuses_a_tail_that_the_bulk_rules():
    with pytest.raises(MethodError, match="too low"):
        risk(Cell(Poisson(1000), Pareto(4, 1)), [0.999], "contour_series")


def test_a_quantile_among_atoms_is_refused():
    row = REFERENCE[AMONG_ATOMS]
    with pytest.raises(MethodError, match="too low"):
        risk(Portfolio.from_dict(row["model"]), [row["level"]], "contour")


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(ToleranceWarning):
        risk(STANDARD, [0.999], "contour_series", tolerance=1e-4)


@pytest.mark.parametrize(
    ("method", "model", "reason"),
    [
        ("contour", Cell(Poisson(1), Weibull(0.5, 1)), r"cells\[0\].severity: .* unbounded weibull"),
        ("contour", Cell(Poisson(1), GPD(0, 1)), "unbounded gpd"),
        ("contour", Cell(Poisson(1), GPD(1e-9, 1)), "exponent above"),
        ("contour", Cell(Poisson(1), Lognormal(0, 2, upper=100)), "no branch cut"),
        ("contour", Cell(Poisson(1), Pareto(2, 1), annual={"net_of": [{"attachment": 5, "limit": 5}]}), "annual"),
        ("contour", Portfolio([STANDARD, SPLICED], GaussianCopula(0.3)), "gaussian_copula"),
        ("contour_series", Portfolio([STANDARD, SPLICED]), "together"),
        ("contour_series", Cell(Poisson(1), Pareto(20, 1)), "exponent above 12"),
        ("contour_series", Cell(Poisson(1, p0=0.5), Pareto(2, 1)), "p0"),
        ("contour_series", Portfolio([SPLICED], CommonFactor(0.1, "lognormal")), "lognormal common factor"),
    ],
)
def test_refusals_give_the_reason(method, model, reason):
    with pytest.raises(MethodError, match=reason):
        distribution(model, method)
