"""Severity fits against scipy's optimisers, closed forms, and the parameters that simulated the losses."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import compound
from cluster.job.draws import Draws
from compound.fitting.candidates import upper_anderson_darling
from compound.fitting.frequency import fit_frequency
from compound.fitting.likelihood import estimate
from compound.fitting.losses import Losses
from compound.fitting.sampling import jeffreys, likely_parameters
from compound.fitting.searches import SEARCHES
from compound.fitting.severity import fit_severity
from compound.fitting.threshold import choose_threshold
from compound.fitting.uncertainty import uncertainty_of
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.models.families.base import in_scipy

LOWER = 10_000.0
TRUTHS = {
    "lognormal": compound.Lognormal(10, 2),
    "weibull": compound.Weibull(0.6, 50_000),
    "burr": compound.Burr(2.5, 0.6, 40_000),
    "gpd": compound.GPD(0.5, 20_000, LOWER),
}


def sample(family, count, lower=LOWER, upper=np.inf, seed=1):
    frozen = in_scipy(family, stats)
    return np.sort(frozen.isf(np.random.default_rng(seed).uniform(frozen.sf(upper), frozen.sf(lower), count)))


@pytest.mark.parametrize("name", TRUTHS)
def test_simulated_losses_give_back_their_family_and_parameters(name):
    fit = fit_severity(sample(TRUTHS[name], 20_000), LOWER)
    assert (fit.chosen.name, fit.warnings) == (name, [])
    fitted = fit.chosen.tail
    truth = [getattr(TRUTHS[name], key) for key in fitted.estimated]
    truth = [
        value if key in ("mu", "xi") else np.log(value) for key, value in zip(fitted.estimated, truth, strict=True)
    ]
    deviations = np.sqrt(np.diag(fitted.covariance))
    assert (abs(fitted.centre() - truth) < 3 * deviations).all()
    assert deviations.max() < 0.06


@pytest.mark.parametrize("upper", [np.inf, 300_000])
@pytest.mark.parametrize("name", TRUTHS)
def test_the_peak_is_that_of_a_plain_search_over_every_loss(name, upper):
    """3,000 losses are summarised in bins, so this also bounds what the summary costs."""
    losses = sample(TRUTHS[name], 3000, upper=upper)
    fitted = estimate(name, Losses.of(losses, LOWER), upper)

    def cost(logs):
        frozen = in_scipy(TRUTHS[name].model_copy(update=dict(zip(fitted.estimated, np.exp(logs), strict=True))), stats)
        return len(losses) * np.log(frozen.cdf(upper) - frozen.cdf(LOWER)) - frozen.logpdf(losses).sum()

    start = np.log([getattr(TRUTHS[name], key) for key in fitted.estimated])
    plain = optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    assert fitted.log_likelihood == pytest.approx(-plain.fun, abs=1e-6)
    assert [getattr(fitted.family, key) for key in fitted.estimated] == pytest.approx(np.exp(plain.x), rel=2e-5)


def test_without_a_threshold_the_lognormal_has_its_closed_form():
    losses = sample(TRUTHS["lognormal"], 400, lower=0)
    fitted, sigma = estimate("lognormal", Losses.of(losses, 0.0)), np.log(losses).std()
    assert (fitted.family.mu, fitted.family.sigma) == pytest.approx((np.log(losses).mean(), sigma), rel=1e-7)
    assert fitted.covariance == pytest.approx(np.diag([sigma**2 / 400, 1 / 800]), rel=1e-5, abs=1e-8)


def test_the_pareto_tail_is_halperins_91_and_92():
    losses = sample(compound.Pareto(1.2, LOWER), 500)
    fit = fit_severity(losses, LOWER, threshold=30_000, tail="pareto")
    above = losses[losses > 30_000]
    exponent = 1 + len(above) / np.log(above / 30_000).sum()
    assert fit.to_dict()["tail"] == {"family": "pareto", "alpha": pytest.approx(exponent - 1), "x0": 30_000}
    assert fit.to_dict()["tail_weight"] == pytest.approx(len(above) / 500)
    errors = uncertainty_of(fit_frequency([500], [1]), fit).standard_errors
    assert errors["severity.tail.alpha"] == pytest.approx((exponent - 1) / np.sqrt(len(above)))


def test_each_candidates_likelihood_is_that_of_the_severity_it_writes():
    losses = sample(TRUTHS["lognormal"], 300)
    fit = fit_severity(losses, LOWER, threshold=100_000)
    assert len(fit.candidates) == 7
    for candidate in fit.candidates:
        written = losses_of(compound.Cell(compound.Poisson(1), candidate.to_dict()))
        assert candidate.log_likelihood == pytest.approx(np.log(written.pdf(losses)).sum(), abs=1e-5)
        assert candidate.misfit.tail_statistic == pytest.approx(
            upper_anderson_darling(np.log(written.sf(losses))), abs=1e-5
        )
        assert written.sf(candidate.isf(np.array([0.9, 0.01]))) == pytest.approx([0.9, 0.01], rel=1e-5)


def test_the_tail_statistic_is_its_integral():
    ranks = np.array([0.1, 0.35, 0.4, 0.97])
    integral, _ = integrate.quad(lambda u: ((ranks <= u).mean() - u) ** 2 / (1 - u), 0, 1, points=ranks)
    assert upper_anderson_darling(np.log1p(-ranks)) == pytest.approx(4 * integral)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_money_changes_nothing(unit):
    losses = sample(TRUTHS["burr"], 500)
    plain, scaled = fit_severity(losses).chosen, fit_severity(losses * unit).chosen
    assert scaled.rare_loss(50) == pytest.approx(unit * plain.rare_loss(50), rel=1e-5)


def test_the_rule_finds_where_a_tail_begins():
    body = sample(compound.Lognormal(10, 0.5), 4500, upper=60_000)
    losses = np.concatenate([body, sample(compound.GPD(0.5, 80_000, 60_000), 500)])
    assert 55_000 < choose_threshold(Losses.of(losses, LOWER), "gpd") < 90_000
    chosen = fit_severity(losses, LOWER).chosen
    assert chosen.name == "lognormal + gpd"
    assert chosen.tail.family.xi == pytest.approx(0.5, abs=0.15)


def test_a_threshold_below_every_loss_leaves_the_tail_alone():
    fit = fit_severity(sample(TRUTHS["gpd"], 200), threshold=LOWER)
    assert (fit.to_dict()["family"], fit.to_dict()["loc"]) == ("gpd", LOWER)


def test_rounded_amounts_do_not_give_a_spike():
    losses = 1000 * np.ceil(sample(compound.Lognormal(0, 1), 3000, lower=0))
    written = compound.Cell(compound.Poisson(1), fit_severity(losses).to_dict())
    assert losses_of(written).moment(1)[0] == pytest.approx(losses.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("losses", "options", "warning"),
    [
        (np.array([5.0, 7.0, 9.0]), {}, "stand as their own distribution"),
        (sample(TRUTHS["lognormal"], 20), {}, "too few losses for a reliable fit"),
        (sample(TRUTHS["lognormal"], 40), {"tail": "gpd"}, "too few losses for a splice"),
        (sample(compound.GPD(1.5, 20_000, LOWER), 500), {}, "infinite mean"),
        (sample(compound.GPD(-0.3, 20_000, LOWER), 500), {"severity": "gpd"}, "allows no loss above"),
        (sample(compound.GPD(1, 2_000, LOWER), 500), {"severity": "lognormal"}, "ran to a boundary"),
        (sample(TRUTHS["burr"], 2000), {"severity": "weibull"}, "too light for the largest losses"),
        (stats.lognorm(1.5).isf(0.1 * np.arange(0.5, 100) / 100), {}, "fits about as well"),
    ],
)
def test_warnings(losses, options, warning):
    assert warning in " ".join(fit_severity(losses, **options).warnings)


def test_draws_from_the_likelihood_have_the_lognormals_exact_posterior():
    """Jeffreys' prior is 1 / sigma^2 on (mu, sigma), under which n s^2 / sigma^2 is chi-squared with n."""
    losses = Losses.of(sample(TRUTHS["lognormal"], 12, lower=0), 0.0)
    drawn = likely_parameters(estimate("lognormal", losses), losses, 4000, np.random.default_rng(1))
    logs = np.log(losses.amounts)
    assert stats.kstest(12 * logs.var() / drawn["sigma"] ** 2, stats.chi2(12).cdf).statistic < 0.04
    assert stats.kstest(np.sqrt(12) * (drawn["mu"] - logs.mean()) / drawn["sigma"], stats.norm.cdf).statistic < 0.04


@pytest.mark.parametrize(("name", "law"), [("lognormal", stats.norm), ("weibull", stats.gumbel_l)])
@pytest.mark.parametrize("upper", [np.inf, 30 * LOWER])
def test_the_prior_is_the_root_of_the_informations_determinant(name, law, upper):
    """In the search's coordinates, against the information of the truncated law of the logs by quadrature."""
    search = SEARCHES[name](Losses.of(sample(TRUTHS[name], 100), LOWER))

    def log_density(y, at):
        a, b = search.parameters(*at).values()
        centre, scale = (a, b) if name == "lognormal" else (np.log(b), 1 / a)
        return law.logpdf(y, centre, scale) - np.log(-np.diff(law.sf(np.log([LOWER, upper]), centre, scale)))

    def log_root(at):
        y, steps = np.log(LOWER) + np.linspace(0, min(30, np.log(upper / LOWER)), 6001), 1e-5 * np.eye(2)
        scores = np.array([log_density(y, at + step) - log_density(y, at - step) for step in steps]) / 2e-5
        information = integrate.simpson(scores[:, None] * scores * np.exp(log_density(y, at)), x=y)
        return np.log(np.linalg.det(information)) / 2

    points = np.array([[0, 0], [1.0, 0.5], [2.5, 1]]) * [1, 1 if name == "lognormal" else -1]
    assert np.diff(jeffreys(search, LOWER, upper)(points)) == pytest.approx(
        np.diff([log_root(at) for at in points]), abs=0.03
    )


def test_every_draw_of_a_loosely_determined_body_is_a_valid_severity():
    for seed in range(4):
        fit = fit_severity(sample(TRUTHS["lognormal"], 120, seed=seed), LOWER, threshold=40_000)
        found = uncertainty_of(fit_frequency([120], [1]), fit)
        draws = Draws(count=5000, parameters=found.marginals, correlations=found.correlations)
        drawn = dict(zip(draws.paths, draws.between(0, 5000).T, strict=True))
        drawn = found.samples(drawn, 5000, np.random.default_rng(seed))
        assert {f"severity.body.{name}" for name in fit.chosen.body.estimated} <= drawn.keys()
        model = compound.Portfolio([compound.Cell(compound.Poisson(1), fit.to_dict())])
        assert Batch.of(model, drawn).valid.all()


def test_a_bodys_draws_are_those_of_its_exponential_family():
    """Between two bounds a lognormal's log density is a y - b y^2, and Jeffreys' prior is nearly flat in a and b."""
    losses = Losses.of(sample(TRUTHS["lognormal"], 400, upper=10 * LOWER), LOWER)
    drawn = likely_parameters(estimate("lognormal", losses, 10 * LOWER), losses, 4000, np.random.default_rng(1))
    logs, half = np.log(losses.amounts / LOWER / np.sqrt(10)), np.log(10) / 2
    a, b = np.meshgrid(np.linspace(-1.5, 1.5, 151), edges := np.linspace(0, 1, 201))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    mass = np.exp(a[..., None] * half * nodes - b[..., None] * (half * nodes) ** 2) @ weights
    heights = a * logs.sum() - b * (logs**2).sum() - len(logs) * np.log(mass)
    cdf = integrate.cumulative_trapezoid(np.exp(heights - heights.max()).sum(axis=1), initial=0)
    assert stats.kstest(0.5 / drawn["sigma"] ** 2, lambda x: np.interp(x, edges, cdf / cdf[-1])).statistic < 0.06
