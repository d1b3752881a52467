"""Each check passes the product's figure, and fails one with a fault planted in it."""

import dataclasses
import math
import warnings

import pytest

import compound
from compound import occurrence
from compound.distributions import Distribution
from compound.engines.independent.law import IndependentLaw
from compound.results import Estimated
from compound.solver import Solver
from tests.robustness import figures
from tests.robustness.cases import Case
from tests.robustness.search import tried
from tests.robustness.trial import Court
from tests.robustness.verdicts import Claim, as_sampled, judged, verdict_on
from tests.robustness.witnesses import closed, comonotonic, lattice, peers, saddle, simulation
from tests.robustness.witnesses.base import Range, quantile

LOGNORMAL, GAMMA = {"family": "lognormal", "mu": 0, "sigma": 1}, {"family": "gamma", "shape": 2, "scale": 1}
ONCE = {"family": "fixed", "n": 1}


def model(*severities, count=None, **rest):
    frequency = count or {"family": "poisson", "mean": 3}
    cells = [
        {"name": f"c{j}", "labels": {"line": "ab"[j % 2]}, "frequency": frequency, "severity": severity}
        for j, severity in enumerate(severities)
    ]
    return {"cells": cells, **rest}


ONE, TWO = model(GAMMA), model(LOGNORMAL, GAMMA)
LAYER = {"name": "p", "attachment": 2, "limit": 4, "share": 0.9, "reinstatements": [1.0]}
INSURED = model(LOGNORMAL, policies=[LAYER])


def outcomes(plain, figure, tolerance=None):
    case = Case("", plain, plain, 0.99, (figure,), tolerance=tolerance)
    return {verdict.figure: verdict.outcome for verdict in tried(case)[0]}


def off(*fields):
    return lambda found: dataclasses.replace(found, **{field: 1.002 * getattr(found, field) for field in fields})


@pytest.mark.parametrize(
    ("plain", "figure", "owner", "name", "fault"),
    [
        (TWO, "risk", compound, "risk", off("VaR", "ES")),
        *((TWO, name, Distribution, name, lambda value: value * 1.0001) for name in ("sf", "cdf", "pdf", "stop_loss")),
        (ONE, "pmf", Distribution, "pmf", lambda value: value * 1.0001),
        (TWO, "moments", Distribution, "mean", lambda value: value * 1.00001),
        (ONE, "grid", Solver, "cdf_grid", lambda grid: (1.02 * grid[0], *grid[1:])),
        (TWO, "occurrence", occurrence, "largest_loss", lambda found: found._replace(values=1.0001 * found.values)),
        (TWO, "groups", compound, "group_risk", off("VaR", "ES")),
        (TWO, "contributions", compound, "allocation", off("VaR", "ES")),
        (model(LOGNORMAL), "sensitivities", compound, "sensitivities", off("VaR", "ES")),
        (
            INSURED,
            "recoveries",
            compound,
            "recoveries",
            off("VaR", "ES", "mean", "premium", "attach_probability", "exhaust_probability"),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_any_figure_is_a_silent_miss(plain, figure, owner, name, fault, monkeypatch):
    assert set((before := outcomes(plain, figure)).values()) == {"right"}
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: fault(sound(*arguments, **options)))
    assert outcomes(plain, figure) == {name: "silent miss" for name in before if not name.endswith("ES")}


def test_a_fault_in_ES_alone_is_a_silent_miss(monkeypatch):
    sound = compound.risk
    monkeypatch.setattr(compound, "risk", lambda *arguments, **options: off("ES")(sound(*arguments, **options)))
    assert outcomes(TWO, "risk") == {"VaR": "right", "ES": "silent miss"}


def copula(name, **fields):
    return {"dependence": {"model": f"{name}_copula", **fields}}


NORMAL = {"family": "scipy", "name": "norm", "parameters": {"loc": 8, "scale": 1}, "lower": 0}
NESTED = {"by": "line", "within": 0.5, "across": 0.2}
TOWER = [LAYER, {"name": "q", "attachment": 6, "limit": 5, "reinstatements": 0}]


@pytest.mark.parametrize(
    ("witness", "plain", "fault"),
    [
        (closed.GammaSum, ONE, 1e-5),
        (closed.OneLoss, model(LOGNORMAL, count=ONCE, policies=[LAYER]), 1e-5),
        (closed.Elliptical, model(NORMAL, NORMAL, NORMAL, count=ONCE, **copula("gaussian", correlation=NESTED)), 1e-5),
        (lattice.Lattice, TWO | {"dependence": {"model": "common_factor", "family": "lognormal", "variance": 1}}, 1e-4),
        (lattice.Lattice, TWO | copula("t", correlation=0.4, df=4), 1e-4),
        (lattice.Lattice, TWO | copula("gumbel", theta=1.5, applies_to="counts"), 1e-4),
        (lattice.Lattice, model(GAMMA, LOGNORMAL, GAMMA, **copula("gaussian", correlation=NESTED)), 1e-3),
        (lattice.Lattice, model(GAMMA, LOGNORMAL, GAMMA, **copula("gumbel", theta=1.5)), 1e-3),
        (
            lattice.Lattice,
            model(GAMMA, LOGNORMAL, GAMMA, **copula("t", correlation=0.3, df=5, applies_to="counts")),
            1e-3,
        ),
        (lattice.Lattice, INSURED, 1e-2),
        (lattice.OnePool, model(LOGNORMAL, policies=[{"name": "p", "annual": {"attachment": 3, "limit": 4}}]), 1e-5),
        (saddle.Saddle, model(LOGNORMAL, GAMMA, count={"family": "poisson", "mean": 1e5}), 1e-6),
        (peers.SplineLattice, TWO, 1e-5),
        (comonotonic.Comonotonic, TWO | {"dependence": {"model": "comonotonic"}}, 1e-5),
        (peers.FFT, TWO, 1e-3),
        (simulation.Simulation, model(LOGNORMAL, policies=TOWER), 0.08),
        (simulation.Simulation, TWO | copula("gumbel", theta=1.5), 0.08),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_witness_agrees_with_the_product_and_sees_a_fault(witness, plain, fault):
    found, court = compound.risk(compound.Portfolio.from_dict(plain), [0.9]), Court(plain)
    for name in ("VaR", "ES"):
        with warnings.catch_warnings(action="ignore"):
            truth = getattr(court.witness(witness, 1), name)(0.9, found.VaR[0], found.VaR_error[0])
        value, error = getattr(found, name)[0], getattr(found, f"{name}_error")[0]
        claims = [Claim(name, value * factor, error) for factor in (1 - fault, 1, 1 + fault)]
        assert [verdict_on(claim, truth).outcome for claim in claims] == ["silent miss", "right", "silent miss"], name


@pytest.mark.parametrize("x", [500.0, 1500.0, 2100.0])
@pytest.mark.parametrize("name", ["cdf", "pdf", "stop_loss"])
def test_the_saddle_point_keeps_its_digits_in_the_lower_tail(name, x):
    plain = model(GAMMA, count={"family": "poisson", "mean": 1000})
    found, exact = (getattr(witness(plain), name)(x) for witness in (saddle.Saddle, closed.GammaSum))
    assert max(found.low, exact.low) < min(found.high, exact.high) and found.high - found.low < 1e-6 * exact.high


@pytest.mark.parametrize(("name", "factor"), [("sf", 1), ("pdf", 1 / 4), ("stop_loss", 4)])
def test_a_comonotonic_sum_is_checked_by_its_cells(name, factor):
    """Exponentials of means 1 and 3 that move together add up to one of mean 4."""
    cells = model(*({"family": "exponential", "mean": mean} for mean in (1, 3)), count=ONCE)
    low, high = getattr(comonotonic.Comonotonic(cells | {"dependence": {"model": "comonotonic"}}), name)(10.0)
    assert low < factor * math.exp(-10 / 4) < high < low * (1 + 1e-5)


@pytest.mark.parametrize(("stated", "outcome"), [(0.02, "warned"), (0.005, "warned miss")])
def test_a_value_that_warns_is_held_to_the_error_in_its_warning(stated, outcome, monkeypatch):
    def estimate(law, name, x):
        value = sound(law, name, x).value
        return Estimated(1.01 * value, stated * value)

    sound = IndependentLaw.estimate
    monkeypatch.setattr(IndependentLaw, "estimate", estimate)
    assert outcomes(ONE, "sf") == {"sf": outcome}


def test_a_case_is_held_to_its_own_tolerance(monkeypatch):
    sound = Distribution.sf
    monkeypatch.setattr(Distribution, "sf", lambda *arguments: sound(*arguments) * (1 + 2e-7))
    assert [outcomes(ONE, "sf", tolerance)["sf"] for tolerance in (None, 1e-8)] == ["right", "silent miss"]


@pytest.mark.parametrize(
    ("chance", "truth", "outcome"),
    [(1e-3, 10.05, "right"), (1e-3, 10.15, "by chance"), (1e-3, 10.25, "silent miss"), (0, 10.15, "silent miss")],
)
def test_only_a_sampled_figure_may_miss_by_chance_and_only_narrowly(chance, truth, outcome):
    found = quantile(lambda x: Range.about(0.5 * truth / x, 0), 0.5, 10, 0.1)
    assert as_sampled(verdict_on(Claim("", 10, 0.1), found), chance).outcome == outcome


@pytest.mark.parametrize(
    ("claim", "truth", "outcome"),
    [
        (Claim("", 10, 0.01), Range(9.9, 10.1), "right"),
        (Claim("", math.inf, 0), Range(math.inf, math.inf), "right"),
        (Claim("", 10, 0.01), Range(), "unchecked"),
        (Claim("", 10, 0.01), Range(5, 15), "unchecked"),
        (Claim("", 10, 0.01), Range.about(math.nan, 0), "unchecked"),
        (Claim("", 10, 0.01), Range(10.02, math.inf), "silent miss"),
        (Claim("", 10, 0.01), Range(math.inf, math.inf), "silent miss"),
        (Claim("", math.inf, 0), Range(9, 11), "silent miss"),
        (Claim("", math.nan, 0), Range(), "silent miss"),
        (Claim("", 10, math.nan), Range(9, 11), "silent miss"),
        (Claim("", 10, 0.1, True, 0.01), Range(9.999, 10.001), "false alarm"),
        (Claim("", 10, 0.1, True, 0.01), Range(10.05, 10.06), "warned"),
        (Claim("", 10, 0.1, True, 0.01), Range(10.2, 10.3), "warned miss"),
        (Claim("", 10, 0.01, True), Range(10.2, 10.3), "warned"),
    ],
)
def test_the_outcomes(claim, truth, outcome):
    assert verdict_on(claim, truth).outcome == outcome


def test_a_miss_that_more_effort_does_not_confirm_is_the_witnesss_own():
    ranges = {1: Range(11, 12), 4: Range(9.99, 10.01)}
    assert judged(Claim("", 10, 0), [("", 0, ranges.get)]).outcome == "right"


def test_a_crash_a_refusal_and_a_seed_without_end_are_told_apart(monkeypatch):
    def endless(_):
        while True:
            pass

    planted = {"sf": lambda _: 1 / 0, "cdf": lambda trial: compound.risk(trial.model, [2]), "pdf": endless}
    for name, figure in planted.items():
        monkeypatch.setitem(figures.FIGURES, name, figure)
    verdicts, _ = tried(Case("", ONE, ONE, 0.9, tuple(planted)), limit=0.1)
    assert [verdict.outcome for verdict in verdicts] == ["crashed", "refused", "slow"]
