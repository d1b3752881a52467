"""Statements are made from known models with scipy, and must give those models back."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import Cell, Lognormal, ModelError, Poisson, Portfolio
from compound.errors import ModelWarning
from compound.flat.batch import Batch
from compound.models.parameters import parameters_of
from compound.models.severity import severity_from


class LogOf:
    def __init__(self, logs):
        self.logs = logs

    def isf(self, p):
        return np.exp(self.logs.isf(p))


#: What is to be solved, what is given, and the distribution.
KNOWN = {
    "lognormal": ({"mu": 12, "sigma": 1.7}, {}, stats.lognorm(1.7, scale=np.exp(12))),
    "gpd": ({"xi": 0.3, "beta": 4e4}, {"loc": 1e4}, stats.genpareto(0.3, 1e4, 4e4)),
    "pareto": ({"alpha": 2.6, "x0": 300}, {}, stats.pareto(2.6, scale=300)),
    "lomax": ({"alpha": 3.2, "scale": 5e6}, {}, stats.lomax(3.2, scale=5e6)),
    "weibull": ({"shape": 0.45, "scale": 0.02}, {}, stats.weibull_min(0.45, scale=0.02)),
    "gamma": ({"shape": 2.5, "scale": 7e8}, {}, stats.gamma(2.5, scale=7e8)),
    "log_gamma": ({"shape": 20, "rate": 4}, {}, LogOf(stats.gamma(20, scale=0.25))),
    "beta": ({"a": 1.5, "b": 9}, {"high": 1e6}, stats.beta(1.5, 9, scale=1e6)),
}
POISSON = {"family": "poisson"}
each_family = pytest.mark.parametrize("family", KNOWN)
whole_and_conditioned = pytest.mark.parametrize("conditioned", [False, True])


def known(family, conditioned):
    """The parameters, the severity without them, and the loss that is exceeded with a probability."""
    parameters, given, law = KNOWN[family]
    top, bottom = (1.0 if family == "pareto" else 0.6, 1e-3) if conditioned else (1.0, 0.0)
    ends = {"lower": law.isf(top) * (0.5 if top == 1 else 1), "upper": law.isf(bottom)} if conditioned else {}
    return parameters, {"family": family, **given, **ends}, lambda p: law.isf(bottom + p * (top - bottom))


def scenarios(*pairs):
    return [{"loss": loss, "once_in": years} for loss, years in pairs]


def solved(severity, parameters):
    return {key: getattr(severity, key) for key in parameters}


@each_family
@whole_and_conditioned
@pytest.mark.parametrize("levels", [(0.5, 0.95), (0.999, 0.1, 0.75)])
def test_quantiles_give_the_severity_back(family, conditioned, levels):
    parameters, draft, isf = known(family, conditioned)
    severity = severity_from(draft | {"quantiles": {level: isf(1 - level) for level in levels}})
    assert solved(severity, parameters) == pytest.approx(parameters, rel=1e-9)


@each_family
@whole_and_conditioned
def test_a_mean_and_sd_give_the_severity_back(family, conditioned):
    parameters, draft, isf = known(family, conditioned)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    edges = np.concatenate([[0], np.geomspace(1e-12, 1, 13), np.linspace(5, 160, 32)])  # of -log P(X > x)
    t = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    mass, x = (np.diff(edges)[:, None] * weights / 2).ravel() * np.exp(-t), isf(np.exp(-t))
    mean = mass @ x
    severity = severity_from(draft | {"mean": mean, "sd": np.sqrt(mass @ (x - mean) ** 2)})
    assert solved(severity, parameters) == pytest.approx(parameters, rel=1e-8)


@each_family
@whole_and_conditioned
@pytest.mark.parametrize(("mean_given", "years"), [(True, (2, 50)), (True, (2, 20, 100)), (False, (0.5, 5, 100))])
def test_scenarios_give_the_cell_back(family, conditioned, mean_given, years):
    parameters, draft, isf = known(family, conditioned)
    if family == "pareto" and not mean_given:
        draft |= {"x0": 300}
    stated = scenarios(*((isf(1 / (8 * each)), each) for each in years))
    cell = Cell(POISSON | {"mean": 8} if mean_given else POISSON, draft, scenarios=stated)
    assert cell.frequency.mean == pytest.approx(8, rel=1e-7)
    assert solved(cell.severity, parameters) == pytest.approx(parameters, rel=1e-7)


@pytest.mark.parametrize(
    ("draft", "parameters", "isf"),
    [
        ({"family": "exponential"}, {"mean": 40}, stats.expon(scale=40).isf),
        ({"family": "lognormal", "sigma": 2}, {"mu": 3}, stats.lognorm(2, scale=np.exp(3)).isf),
        ({"family": "gpd"}, {"xi": -0.4, "beta": 9}, stats.genpareto(-0.4, scale=9).isf),
        ({"family": "burr"}, {"c": 2, "k": 0.8, "scale": 500}, stats.burr12(2, 0.8, scale=500).isf),
        ({"family": "pert"}, {"low": 0, "mode": 2, "high": 8}, stats.beta(2, 4, scale=8).isf),
        (
            {"family": "g_and_h", "a": 50, "b": 2},
            {"g": 1, "h": 0.2},
            lambda p: 50 + 2 * np.expm1(stats.norm.isf(p)) * np.exp(0.1 * stats.norm.isf(p) ** 2),
        ),
    ],
)
def test_any_parameters_that_are_left_out_are_solved(draft, parameters, isf):
    quantiles = {level: isf(1 - level) for level in (0.9, 0.99, 0.3)[: len(parameters)]}
    assert solved(severity_from(draft | {"quantiles": quantiles}), parameters) == pytest.approx(parameters, rel=1e-8)


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [
        ({"family": "negative_binomial", "r": 3}, {"p": 3 / 7}),
        ({"family": "negative_binomial", "variance": 9}, {"mean": 4}),
        ({"family": "binomial", "n": 10}, {"p": 0.4}),
    ],
)
def test_the_mean_of_other_counts_is_solved(frequency, expected):
    cell = Cell(frequency, Lognormal(0, 1), scenarios=scenarios((1, 0.5)))
    assert solved(cell.frequency, expected) == pytest.approx(expected)


def test_a_modified_count_enters_by_its_own_mean():
    cell = Cell(Poisson(1, p0=0), {"family": "exponential"}, scenarios=scenarios((10, 20)))
    assert cell.severity.mean == pytest.approx(10 / np.log(20 / -np.expm1(-1)))


def test_scenarios_give_the_tail_of_a_splice_whose_body_is_given_by_quantiles():
    tail = stats.genpareto(0.6, 100, 80)
    body = {"family": "lognormal", "quantiles": {0.5: 5, 0.9: 40}}
    draft = {"family": "spliced", "threshold": 100, "body": body, "tail": {"family": "gpd", "loc": 100}}
    stated = scenarios(*((loss, 1 / (30 * 0.04 * tail.sf(loss))) for loss in (200, 1000, 5000)))
    cell = Cell(Poisson(30), draft, scenarios=stated)
    found = cell.severity
    assert (found.tail_weight, found.tail.xi, found.tail.beta) == pytest.approx((0.04, 0.6, 80), rel=1e-8)
    assert found.body.sigma == pytest.approx(np.log(8) / stats.norm.ppf(0.9))
    assert cell.to_dict()["severity"] == draft | {"body": body | {"quantiles": {"0.5": 5, "0.9": 40}}}


def test_scenarios_give_a_component_of_a_mixture():
    first, second = stats.fisk(3, scale=2), stats.weibull_min(0.7, scale=90)
    draft = {"family": "mixture", "weights": [0.8, 0.2], "components": [first, {"family": "weibull"}]}
    stated = scenarios(*((x, 1 / (3 * (0.8 * first.sf(x) + 0.2 * second.sf(x)))) for x in (50, 700)))
    cell = Cell(Poisson(3), draft, scenarios=stated)
    assert solved(cell.severity.components[1], ["shape", "scale"]) == pytest.approx({"shape": 0.7, "scale": 90}, 1e-7)
    batch = Batch.of(Portfolio([cell]), {"severity.components.0.parameters.scale": [2, 20]})
    assert batch.stacked.cells[0].severity.components[1].scale == pytest.approx(
        [90, batch.model(1).cells[0].severity.components[1].scale], rel=1e-7
    )


@pytest.mark.parametrize("mean_given", [True, False])
def test_more_scenarios_than_unknowns_have_the_least_squared_errors_in_log_rates(mean_given):
    losses, years = np.array([1e6, 5e6, 2e7, 1e8]), np.array([2, 7, 50, 800])

    def errors(p):
        return (np.log(4) if mean_given else p[2]) + stats.norm.logsf(np.log(losses), p[0], p[1]) + np.log(years)

    best = optimize.least_squares(errors, [13, 2, 1][: 3 - mean_given], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    cell = Cell(
        Poisson(4) if mean_given else POISSON,
        {"family": "lognormal"},
        scenarios=scenarios(*zip(losses, years, strict=True)),
    )
    assert [cell.severity.mu, cell.severity.sigma, np.log(cell.frequency.mean)][: len(best)] == pytest.approx(
        best, abs=1e-6
    )


def stated(family="lognormal", **fields):
    return {"frequency": POISSON | {"mean": 1}, "severity": {"family": family, **fields}}


def by_scenarios(*pairs, mean=None, family="lognormal", **fields):
    frequency = POISSON if mean is None else POISSON | {"mean": mean}
    return {"frequency": frequency, "severity": {"family": family, **fields}, "scenarios": scenarios(*pairs)}


POWER_LAW = (1e6, 2), (1e7, 20), (5e7, 100)
TWINS = {"family": "mixture", "weights": [0.5, 0.5], "components": [{"family": "exponential"}] * 2}


@pytest.mark.parametrize(
    ("cell", "place", "cause"),
    [
        (stated(quantiles={0.5: 9, 0.95: 3}), "severity.quantiles.0.95", "out of order"),
        (stated(quantiles={0.5: 9, 0.95: 9}), "severity.quantiles.0.95", "out of order"),
        (stated(quantiles={0.5: 9}), "severity.quantiles", "too few: 1 cannot fix the 2 unknowns mu and sigma"),
        (stated(quantiles={50: 9, 95: 20}), "severity.quantiles.50", "for 50% write 0.5"),
        (stated(quantiles={0.5: 9, "0.50": 20}), "severity.quantiles.0.50", "twice"),
        (stated(quantiles={0.5: 0, 0.9: 20}), "severity.quantiles.0.5", "above 0"),
        (stated(quantiles={0.5: "much", 0.9: 20}), "severity.quantiles.0.5", "must be a number"),
        (stated(quantiles=[1, 2]), "severity.quantiles", "must map"),
        (stated(quantiles={0.5: 9, 0.9: 20}, lower=10), "severity.quantiles.0.5", "above the severity's `lower`"),
        (stated(quantiles={0.5: 9, 0.9: 20}, mean=3), "severity.mean", "either"),
        (stated(quantiles={0.5: 9}, mu=1, sigma=1), "severity.quantiles", "nothing to solve"),
        (stated(quantiles={0.5: 9}, sigma=-1), "severity.sigma", "above 0"),
        (stated(quantiles={0.5: 9}, sigm=1), "severity.sigm", "did you mean 'sigma'"),
        (stated(quantiles={0.5: 1}, mu=0), "severity.quantiles", "no unique fit"),
        (stated("pareto", quantiles={0.5: 10, 0.75: 20}, lower=5), "severity.quantiles", "no unique fit"),
        (stated("lomax", quantiles={0.5: 10, 0.95: 20}), "severity.quantiles", "out of reach of the family lomax"),
        (stated("log_gamma", quantiles={0.5: 0.5, 0.95: 20}), "severity.quantiles", "no loss below 1"),
        (stated("scipy", name="fisk", quantiles={0.5: 1}), "severity.quantiles", "scipy"),
        (stated(mean=5), "severity.mean", "too few"),
        (stated(sd=5), "severity.sd", "needs `mean`"),
        (stated(mean=5, sd=0), "severity.sd", "above 0"),
        (stated("exponential", mean=5, sd=5), "severity.sd", "follows from the mean"),
        (stated("lomax", mean=5, sd=4), "severity.sd", "out of reach"),
        (stated("beta", high=10, mean=5, sd=5), "severity.sd", "the most that this range allows"),
        (by_scenarios((1e6, 2), (1e7, 20)), "scenarios", "too few: 2 cannot fix the 3 unknowns"),
        (by_scenarios((1e6, 20), (1e7, 2), mean=5), "scenarios[1].once_in", "out of order"),
        (by_scenarios((1e6, 2), (1e6, 20), mean=5), "scenarios[1].loss", "repeats"),
        (by_scenarios((1e6, 2), (1e7, 20), mean=0.1), "scenarios[0].once_in", "more losses than the frequency"),
        (by_scenarios((1e6, 2), (1e7, 20), mean=5, upper=5e6), "scenarios[1].loss", "below the severity's `upper`"),
        (by_scenarios((1e6, 0), (1e7, 20), mean=5), "scenarios[0].once_in", "above 0"),
        (by_scenarios(), "scenarios", "must be a list"),
        (by_scenarios((1e6, 2), mean=5, mu=1, sigma=1), "scenarios", "nothing to solve"),
        (by_scenarios(*POWER_LAW, lower=1e4), "scenarios", "can only tend to a power law"),
        (by_scenarios(*POWER_LAW, family="pareto"), "scenarios", "no unique fit"),
        (by_scenarios((1, 2), (1.1, 1e4), (100, 2e4), mean=5), "scenarios", "off by a factor above 10"),
        (by_scenarios((1, 1.5), (10, 8), mean=1) | {"severity": TWINS}, "scenarios", "no unique fit"),
        (by_scenarios(*POWER_LAW) | {"frequency": POISSON | {"p0": 0}}, "frequency", "give only the family"),
        (by_scenarios((1, 0.1), mu=0, sigma=1) | {"frequency": {"family": "binomial", "n": 5}}, "scenarios", "0 to 1"),
        ({"events": {"rate": [1], "mean": [1]}, "scenarios": scenarios((1, 2))}, "events", "one or the other"),
    ],
)
def test_a_refusal_names_the_cell_the_place_and_the_cause(cell, place, cause):
    with pytest.raises(ModelError) as refusal:
        Portfolio([{"name": "fraud", **cell}])
    assert str(refusal.value).startswith(f"cell 'fraud', cells[0].{place}: ")
    assert cause in refusal.value.reason


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (by_scenarios((1e6, 2), (2e6, 50), (5e7, 100), mean=5), r"scenarios\[1\]: is met badly.* not 50"),
        (stated(quantiles={0.5: 1, 0.9: 1.5, 0.99: 100}), "quantiles.0.9: is met badly"),
        (by_scenarios((1e6, 2), (1e7, 20), (5e7, 112)), "do not fix the mean count"),
    ],
)
def test_a_doubtful_fit_warns(cell, words):
    with pytest.warns(ModelWarning, match=words):
        compound.risk(Cell(**cell))


def lognormal_fit(mean, pairs):
    losses, years = np.transpose(pairs)
    errors = lambda p: np.log(mean * years) + stats.norm.logsf(np.log(losses), *p)  # noqa: E731
    return optimize.least_squares(errors, [5, 3], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def test_scenarios_on_a_power_law_hold_the_count_at_its_ceiling_and_say_what_that_does():
    cell = Cell(**by_scenarios(*POWER_LAW))
    assert cell.frequency.mean == pytest.approx(5000)
    assert [cell.severity.mu, cell.severity.sigma] == pytest.approx(lognormal_fit(5000, POWER_LAW), abs=1e-5)
    with pytest.warns(ModelWarning, match="do not fix the mean count") as caught:
        compound.risk(cell)
    for mean in (5000, 5):
        mu, sigma = lognormal_fit(mean, POWER_LAW)
        law = stats.lognorm(sigma, scale=np.exp(mu))
        rare, expected = (f"{float(f'{value:.3g}'):,.0f}" for value in (law.isf(0.001 / mean), mean * law.mean()))
        words = f"with {mean:,} a year, the 1-in-1,000-year loss is {rare} and the expected loss {expected}"
        assert words in str(caught[0].message)


@pytest.mark.parametrize("family", ["gpd", "lomax", "weibull", "gamma", "log_gamma"])
@pytest.mark.parametrize("pairs", [POWER_LAW, ((1e6, 2), (1e7, 20), (5e7, 60))])
def test_other_families_have_the_same_ceiling(family, pairs):
    free, given = (Cell(**by_scenarios(*pairs, family=family, mean=mean)) for mean in (None, 5000))
    assert free.frequency.mean == pytest.approx(5000)
    assert free.severity.sf([1e6, 1e9]) == pytest.approx(given.severity.sf([1e6, 1e9]), rel=1e-5)


def test_a_given_severity_fixes_any_count():
    cell = Cell(POISSON, Lognormal(0, 1), scenarios=scenarios((np.exp(5), 1)))
    assert cell.frequency.mean == pytest.approx(1 / stats.norm.sf(5))


def test_a_sweep_meets_the_ceiling_without_a_jump():
    scores = stats.norm.isf([1e-4, 1e-5])
    exact = 2e-4 / stats.norm.sf(scores[0] + (scores[1] - scores[0]) * np.log10(50))  # its count is the ceiling
    years = exact * (1 + np.linspace(-1e-3, 1e-3, 41))
    batch = Batch.of(Portfolio([by_scenarios(*POWER_LAW)]), {"scenarios.2.once_in": years})
    cell = batch.stacked.cells[0]
    assert batch.valid.all() and cell.frequency.mean[:21] == pytest.approx(5000, rel=1e-5)
    assert (np.diff(cell.frequency.mean[20:]) < 0).all() and abs(np.diff(cell.severity.sigma)).max() < 2e-3


@pytest.mark.filterwarnings("ignore::compound.errors.ModelWarning")
@pytest.mark.parametrize("moved", [0, 1])
def test_sensitivities_at_the_ceiling(moved):
    def VaR(factor):
        pairs = [(loss, years * factor ** (j == moved)) for j, (loss, years) in enumerate(POWER_LAW)]
        mean = 1e4 / pairs[0][1]
        return compound.risk(Cell(Poisson(mean), Lognormal(*lognormal_fit(mean, pairs))), tolerance=1e-9).VaR[0]

    found = compound.sensitivities(Cell(**by_scenarios(*POWER_LAW)))
    slope = found.VaR[found.names.index(f"cell.scenarios.{moved}.once_in"), 0]
    assert slope == pytest.approx((VaR(1.002) - VaR(0.998)) / (0.004 * POWER_LAW[moved][1]), rel=2e-4)


FRAUD = {"name": "fraud", **by_scenarios(*POWER_LAW, mean=5), "per_loss": {"net_of": [{"attachment": 1e8}]}}
SUITS = {"name": "suits", **stated("weibull", quantiles={0.5: 1e6, 0.95: 2e7})}


def test_copies_keep_what_was_written():
    model = Portfolio([FRAUD, SUITS])
    written = model.to_dict()
    assert written["cells"][0]["severity"] == {"family": "lognormal"}
    assert written["cells"][0]["scenarios"] == FRAUD["scenarios"]
    assert written["cells"][1]["severity"] == {"family": "weibull", "quantiles": {"0.5": 1e6, "0.95": 2e7}}
    for copy in (pickle.loads(pickle.dumps(model)), Portfolio.from_dict(json.loads(json.dumps(written)))):
        assert copy == model and copy.to_dict() == written
    fraud, suits = model.cells
    assert fraud.model_copy(update={"name": "other"}).to_dict() == written["cells"][0] | {"name": "other"}
    plain = fraud.model_copy(update={"frequency": Poisson(50)})
    assert plain.scenarios is None and plain.to_dict()["severity"]["mu"] == fraud.severity.mu
    again = fraud.model_copy(update={"scenarios": scenarios((1, 0.4), (10, 20))})
    assert again.severity.mu == pytest.approx(0, abs=1e-12)
    assert suits.severity.model_copy(update={"lower": 1e5}).sf(1e6) == pytest.approx(0.5)


def test_the_parameters_are_what_was_written():
    model = Portfolio([by_scenarios((1, 2), sigma=1, mu=0) | {"name": "a"}, SUITS])
    assert list(parameters_of(model)) == [
        *("a.severity.mu", "a.severity.sigma", "a.scenarios.0.loss", "a.scenarios.0.once_in"),
        *("suits.frequency.mean", "suits.severity.quantiles.0.5", "suits.severity.quantiles.0.95"),
    ]
    assert Batch.of(model, {"suits.severity.quantiles.0.50": [1, 2]}).size == 2
    with pytest.raises(ModelError, match=r"suits\.severity\.shape is solved.*suits\.severity\.quantiles\.0\.95"):
        Batch.of(model, {"suits.severity.shape": [1]})
    with pytest.warns(ModelWarning, match=r"passes over what is solved: a\.frequency\.mean"):
        compound.risk(model, parameters={"*.frequency.mean": [1, 2]})


def test_a_mean_count_that_moves_under_scenarios_warns_unless_they_move_too():
    cell, plain = Cell(**by_scenarios(*POWER_LAW, mean=5)), Cell(Poisson(10), Lognormal(*lognormal_fit(5, POWER_LAW)))
    with pytest.warns(ModelWarning, match=r"moving cell\.frequency\.mean leaves the scenarios in force"):
        compound.risk(cell, parameters={"frequency.mean": [5, 10]})
    halved = {f"scenarios.{j}.once_in": years / 2 for j, (_, years) in enumerate(POWER_LAW)}
    with warnings.catch_warnings(action="error"):
        found = compound.risk(cell, parameters={"frequency.mean": 10, **halved})
    assert found.VaR[0] == pytest.approx(compound.risk(plain).VaR, rel=1e-5)


def test_a_batch_is_solved_as_each_of_its_sets_is():
    losses, medians = np.array([7e6, 1e7, 1.4e7]), np.array([5e5, 1e6, 2e6])
    swept = {"fraud.scenarios.1.loss": losses, "suits.severity.quantiles.0.5": medians}
    with warnings.catch_warnings(action="error"):
        found = compound.risk(Portfolio([FRAUD, SUITS]), parameters=swept)
    for row, (loss, median) in enumerate(zip(losses, medians, strict=True)):
        fraud = FRAUD | {"scenarios": scenarios((1e6, 2), (loss, 20), (5e7, 100))}
        shape = np.log(np.log(20) / np.log(2)) / np.log(2e7 / median)
        suits = stated("weibull", shape=shape, scale=median / np.log(2) ** (1 / shape))
        assert found.VaR[row] == pytest.approx(compound.risk(Portfolio([fraud, suits])).VaR, rel=2e-6)
    with pytest.warns(ModelWarning, match="cell 'fraud': in some parameter sets"):
        compound.risk(Portfolio([FRAUD, SUITS]), parameters={"fraud.scenarios.1.loss": [1e7, 1.5e6]})


def test_a_set_at_the_ceiling_warns():
    cell = Cell(**by_scenarios((1e6, 2), (1e7, 20), (5e7, 250)))
    with pytest.warns(ModelWarning, match="in some parameter sets the scenarios do not fix the mean count"):
        compound.risk(cell, parameters={"scenarios.2.once_in": [250, 112]})


def test_only_the_sets_without_a_solution_are_invalid():
    cell = Cell(Poisson(5, min_count=2), {"family": "lomax"}, scenarios=scenarios((1, 1), (10, 100)))
    columns = {"scenarios.1.loss": [10, 0.5, 1.5, np.nan, 20, 10], "frequency.mean": [5, 5, 5, 5, 5, -1]}
    batch = Batch.of(Portfolio([cell]), columns)
    assert batch.valid.tolist() == [True, False, False, False, True, False]
    for row, cause in {1: "out of order", 2: "out of reach", 3: "finite", 5: "0 or more"}.items():
        assert cause in batch.reason(row).reason


@pytest.mark.parametrize(
    ("path", "values", "cause"),
    [("scenarios.1.loss", [1e7, 1.01e6], "out of reach"), ("severity.lower", [1, -1], "0 or more")],
)
def test_a_set_fails_for_the_reason_that_it_would_alone(path, values, cause):
    batch = Batch.of(
        Portfolio([SUITS, by_scenarios((1e6, 2), (1e7, 500), (5e7, 1e5), lower=1)]), {f"cell1.{path}": values}
    )
    assert batch.valid.tolist() == [True, False]
    with pytest.raises(ModelError, match=cause) as alone:
        batch.model(1)
    assert str(batch.reason(1)) == str(alone.value)


def test_sensitivities_are_to_what_was_written():
    """With one loss a year and statements at the level of the VaR, they are known exactly."""
    severity = Lognormal(quantiles={0.5: 1e6, 0.99: 2e7})
    found = compound.sensitivities(Cell(compound.Fixed(1), severity), [0.99])
    assert found.names == ("cell.severity.quantiles.0.5", "cell.severity.quantiles.0.99")
    assert found.VaR[:, 0] == pytest.approx([0, 1], abs=1e-5)


def test_sensitivities_through_a_least_squares_fit():
    def VaR(years):
        cell = Cell(**by_scenarios((1e6, 2), (1e7, years), (5e7, 100), mean=5))
        return compound.risk(
            Cell(cell.frequency, Lognormal(cell.severity.mu, cell.severity.sigma)), tolerance=1e-9
        ).VaR[0]

    found = compound.sensitivities(Cell(**by_scenarios(*POWER_LAW, mean=5)))
    slope = found.VaR[found.names.index("cell.scenarios.1.once_in"), 0]
    assert slope == pytest.approx((VaR(20.02) - VaR(19.98)) / 0.04, rel=1e-5)
