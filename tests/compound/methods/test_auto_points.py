"""auto's mean, cdf, sf, pdf and stop-loss against closed forms, from next to 0 to far in the tail.

The tests' settings make a `ToleranceWarning` an error, so a value here is right and raises no false alarm.
"""

import contextlib
import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import compound
from compound import Binomial, Cell, Exponential, Fixed, Gamma, NegativeBinomial, Poisson, Portfolio
from compound.flat.batch import Batch
from compound.solver import Solver

NAMES = ("cdf", "sf", "pdf", "stop_loss")
COUNTS = np.arange(30_000)


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, rel=tolerance, abs=1e-260)


class GammaMixture:
    """A sum of n gamma losses is gamma."""

    def __init__(self, pmf, shapes, scale):
        self.none, kept = pmf[shapes == 0].sum(), (pmf > 0) & (shapes > 0)
        self.pmf, self.shapes, self.scale = pmf[kept], shapes[kept], scale
        self.mean = self.pmf @ self.shapes * scale

    def cdf(self, x):
        return self.none + special.gammainc(self.shapes, np.c_[x] / self.scale) @ self.pmf

    def sf(self, x):
        return special.gammaincc(self.shapes, np.c_[x] / self.scale) @ self.pmf

    def pdf(self, x):
        return stats.gamma.pdf(np.c_[x], self.shapes, scale=self.scale) @ self.pmf

    def stop_loss(self, x):
        above = special.gammaincc(self.shapes + 1, np.c_[x] / self.scale) @ (self.pmf * self.shapes * self.scale)
        return above - x * self.sf(x)

    def in_valley(self, x):
        left, right = (np.max([self.pdf(x * 1.3 ** (side * j)) for j in range(1, 6)], axis=0) for side in (-1, 1))
        return self.pdf(x) < 1e-4 * np.minimum(left, right)

    def exceeded(self, tail):
        return optimize.brentq(lambda x: self.sf([x])[0] - tail, 0, 1e6 * self.scale, rtol=1e-4)


def random_count(rng, kind):
    mean, r, n, p = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-0.3, 1.5), int(rng.integers(1, 40)), rng.uniform()
    few = min(mean, 30)
    poisson, nbinom = stats.poisson(mean).pmf(COUNTS), stats.nbinom(r, r / (r + few)).pmf(COUNTS)

    def at_least(pmf, least):
        return pmf * (least <= COUNTS) / pmf[least:].sum()

    if kind == 0:
        return Poisson(mean), poisson
    if kind == 1:
        return NegativeBinomial(r, r / (r + few)), nbinom
    if kind == 2:
        return Binomial(n, p), stats.binom(n, p).pmf(COUNTS)
    if kind == 3:
        return Fixed(1 + n % 4), 1.0 * (1 + n % 4 == COUNTS)
    if kind == 4:
        p0 = p * (n % 2)
        return Poisson(mean, p0=p0), p0 * (COUNTS == 0) + (1 - p0) * at_least(poisson, 1)
    if kind == 5:
        return NegativeBinomial(r, r / (r + few), min_count=2 + n % 3), at_least(nbinom, 2 + n % 3)
    values = [n % 2, 2, n + 2]
    return {"family": "discrete", "values": values}, np.isin(COUNTS, values) / 3


def random_case(seed):
    rng = np.random.default_rng(seed)
    shape, scale = 10 ** rng.uniform(-0.7, 1.7), 10 ** rng.uniform(-3, 6)
    frequency, pmf = random_count(rng, seed % 7)
    exact = GammaMixture(pmf, shape * COUNTS, scale)
    low = exact.mean * 10.0 ** np.array([-12, -9, -6, -4, -2, -1, -0.3, -0.1, 0])
    high = [exact.exceeded(tail) for tail in (1e-3, 1e-6, 1e-8, 1e-11, 1e-15, 1e-22, 1e-30)]
    return Cell(frequency, Gamma(shape, scale)), exact, np.append(low, high)


@pytest.mark.parametrize("seed", [*range(21), 41])
def test_gamma_mixtures(seed):
    cell, exact, x = random_case(seed)
    loss = compound.distribution(cell)
    assert loss.mean() == close(exact.mean)
    for name in NAMES:
        # Between two distant modes no tilt makes a point typical, so there a density may warn instead.
        in_valley = (name == "pdf") & exact.in_valley(x)
        assert getattr(loss, name)(x[~in_valley]) == close(getattr(exact, name)(x[~in_valley])), name
        for point in x[in_valley]:
            with contextlib.suppress(compound.ToleranceWarning):
                assert loss.pdf(point) == close(exact.pdf([point])[0])


def test_a_portfolio_and_a_gamma_factor():
    x = np.array([1e-9, 1e-3, 1, 10, 60, 150, 300])
    n = np.arange(2000)
    cells = [Cell(Poisson(2), Gamma(2, 1)), Cell(Poisson(3), Gamma(2, 1))]
    for model, pmf in (
        (Portfolio(cells, {"model": "common_factor", "variance": 0.25}), stats.nbinom(4, 4 / 9).pmf(n)),
        (
            Portfolio(cells, {"model": "common_factors", "factors": [{"name": "a", "variance": 0.25, "weight": 0.4}]}),
            np.convolve(stats.nbinom(4, 4 / 6).pmf(n), stats.poisson(3).pmf(n))[: n.size],
        ),
        (Portfolio([cells[0], Cell(Fixed(1), Gamma(2, 1))]), stats.poisson(2).pmf(n - 1)),
    ):
        loss, exact = compound.distribution(model), GammaMixture(pmf, 2.0 * n, 1.0)
        for name in NAMES:
            assert getattr(loss, name)(x) == close(getattr(exact, name)(x)), name


@pytest.mark.parametrize("least", [None, 3])
def test_the_stop_loss_far_below_the_mean_of_losses_of_nearly_one_size(least):
    """The total is all but certain to be above these points, so the stop-loss is the mean less each."""
    mean, x = 172 * 177, np.array([0.1, 0.35]) * 172 * 177
    loss = compound.distribution(Cell(Poisson(172, min_count=least), Gamma(177, 1.0)))
    assert [loss.stop_loss(point) for point in x] == close(mean - x)


def test_both_far_tails_of_many_poisson_cells():
    """Losses of whole shapes and one scale add up to a gamma, whose shape is a sum of multiples of Poisson counts."""
    cells = [Cell(Poisson(0.5 + j / 20), Gamma(1 + j % 3, 2.0)) for j in range(140)]
    pmf = np.ones(1)
    for shape in (1, 2, 3):
        own = np.zeros(4000 * shape)
        own[::shape] = stats.poisson(sum(cell.frequency.mean for cell in cells[shape - 1 :: 3])).pmf(COUNTS[:4000])
        pmf = np.convolve(pmf, own[:4000])[:4000]
    exact, law = GammaMixture(pmf, COUNTS[:4000], 2.0), compound.distribution(Portfolio(cells))
    lower, upper = exact.mean * np.array([0.05, 0.3, 0.6, 0.8]), exact.mean * np.array([1.4, 2.0])
    assert law.cdf(lower) == close(exact.cdf(lower)) and exact.cdf(lower)[0] < 1e-150
    assert law.sf(upper) == close(exact.sf(upper)) and exact.sf(upper)[-1] < 1e-40


@pytest.mark.parametrize("mean", [2, 3000])
def test_close_points_share_transforms_and_keep_their_digits(mean):
    exact = GammaMixture(stats.poisson(mean).pmf(COUNTS[:4000]), COUNTS[:4000] * 1.5, 1.0)
    x = np.geomspace(exact.exceeded(0.8), exact.exceeded(1e-5), 120)
    tail = Solver.of().tail(Batch(Portfolio([Cell(Poisson(mean), Gamma(1.5, 1.0))])), x)
    assert (abs(tail.sf[0] - exact.sf(x)) <= tail.sf_error[0]).all() and tail.sf[0] == close(exact.sf(x))
    assert (abs(tail.stop_loss[0] - exact.stop_loss(x)) <= tail.stop_loss_error[0]).all()


def test_the_density_near_zero():
    assert compound.distribution(Cell(Poisson(10), Exponential(1))).pdf(6e-7) == close(4.54000387e-4)
    x = np.array([0, 1e-20, 1e-7, 1e-6])
    assert compound.distribution(Cell(Fixed(2), Exponential(1))).pdf(x) == close(x * np.exp(-x))
    assert compound.distribution(Cell(Poisson(1), Gamma(0.5, 1))).pdf(0) == math.inf


def test_the_far_tail_and_a_tiny_chance_of_no_loss():
    loss = compound.distribution(Cell(Poisson(1), Exponential(1)))
    assert (loss.sf(50), loss.stop_loss(60)) == (close(1.6416e-18, 1e-4), close(2.81e-22, 2e-3))
    assert loss.sf(1e4) == loss.pdf(1e4) == 0
    frequent = compound.distribution(Cell(Poisson(100), Exponential(1)))
    assert frequent.pmf(0) == frequent.cdf(0) == close(math.exp(-100))


@pytest.mark.parametrize("attachment", [28, 40, 400])
def test_a_layer_that_a_loss_hardly_ever_reaches(attachment):
    """What an exponential loss passes an attachment by is exponential, and two such losses are too rare to count."""
    law = compound.distribution(Cell(Poisson(2), Exponential(1), per_loss={"ceded_to": [{"attachment": attachment}]}))
    x = np.array([0.0, 1.0, 30.0])
    for name in ("sf", "pdf", "stop_loss"):
        assert getattr(law, name)(x) == close(2 * np.exp(-attachment - x))


@pytest.mark.parametrize("chance", [1e-20, 1e-25])
def test_the_stop_loss_below_a_rare_and_large_atom(chance):
    cell = Cell(Poisson(1), {"family": "discrete", "values": [1, 1e6], "probs": [1, chance]})
    assert compound.distribution(cell).stop_loss(1000) == close(chance * (1e6 + 1 - 1000))


@pytest.mark.parametrize("rare", [1e-12, 1e-18])
def test_a_year_without_a_loss_that_the_count_all_but_rules_out(rare):
    layer = {"ceded_to": [{"attachment": rare}]}  # so many of the losses count as 0
    for cell, expected in (
        (Cell(Poisson(1, p0=rare), Exponential(1)), rare),
        (Cell(Poisson(1, min_count=1), Exponential(1), per_loss=layer), rare / math.expm1(1)),
        (Cell(Fixed(2), Exponential(1), per_loss=layer), rare**2),
    ):
        assert compound.distribution(cell).cdf(0) == close(expected)


def test_a_deviation_that_is_lost_in_a_difference_of_moments_warns():
    assert compound.distribution(Cell(Fixed(4), Gamma(1e4, 1))).std() == close(200)
    with pytest.warns(compound.ToleranceWarning, match="std"):
        compound.distribution(Cell(Fixed(4), compound.Lognormal(0, 1e-7))).std()


def test_heavy_tails():
    """Levy's law is stable: n losses add up to n^2 times one."""
    x, n = 10.0 ** np.array([1, 8, 16, 30, 60]), np.arange(1, 60)
    loss = compound.distribution(Cell(Poisson(3), {"family": "scipy", "name": "levy"}))
    assert loss.sf(x) == close(special.erf(n / np.sqrt(2 * np.c_[x])) @ stats.poisson.pmf(n, 3))
    loss, x = compound.distribution(Cell(Binomial(1, 0.3), compound.Pareto(2.5, 1))), 10.0 ** np.array([1, 4, 8, 12])
    assert loss.sf(x) == close(0.3 * x**-2.5)
    assert loss.pdf(x) == close(0.75 * x**-3.5)
    assert loss.stop_loss(x) == close(0.2 * x**-1.5)


def test_losses_on_a_step():
    loss = compound.distribution(Cell(Poisson(50), {"family": "discrete", "values": [0.1]}))
    n, count = np.array([0, 1, 3, 12.5, 50, 90, 100, 120.5, 160]), stats.poisson(50)
    assert loss.sf(1e30) == 0
    assert loss.cdf(0.1 * n) == close(count.cdf(n))
    assert loss.sf(0.1 * n) == close(count.sf(n))
    assert loss.stop_loss(0.1 * n) == close(0.1 * np.maximum(COUNTS - np.c_[n], 0) @ count.pmf(COUNTS))


def test_beyond_the_ends_of_the_range():
    loss = compound.distribution(Cell(Fixed(2), compound.Pareto(2, 1, upper=3)))
    assert loss.cdf([0, 1.5, 2, 6, 7]).tolist() == [0, 0, 0, 1, 1]
    assert not loss.sf([6, 7]).any() and not loss.pdf([0, 1, 7]).any() and not loss.stop_loss([6, 7]).any()
    rare = compound.distribution(Cell(Poisson(2), compound.Pareto(2, 1)))
    assert rare.pdf(0.5) == 0 and rare.cdf(0.5) == close(math.exp(-2))


def test_the_mean_of_a_layer_whose_limit_is_an_atom():
    """The layer pays min(R, 10). The figure is from a fine lattice, and is half the ES at level 0.5."""
    terms = {"per_loss": {"ceded_to": [{"attachment": 100, "limit": 10}]}, "annual": {"ceded_to": [{"limit": 10}]}}
    cell = Cell(Poisson(10), compound.Lomax(3, 10), **terms)
    loss = compound.distribution(cell)
    assert loss.mean() == close(0.06578481, 1e-7) and loss.stop_loss(0) == close(0.06578481)


def test_a_remote_annual_layer():
    exact = GammaMixture(stats.poisson(1).pmf(COUNTS), 1.0 * COUNTS, 1.0)
    terms = {"ceded_to": [{"attachment": 50, "limit": 10, "share": 0.5}]}
    loss = compound.distribution(Cell(Poisson(1), Exponential(1), annual=terms))
    assert loss.mean() == close(-0.5 * np.diff(exact.stop_loss(np.array([50, 60])))[0])
    assert loss.expected_shortfall(0.999) == close(1000 * loss.mean())
    assert loss.sf([0, 1, 5]) == close([*exact.sf([50, 52]), 0])
    assert loss.pdf([0, 1, 5]) == close([*2 * exact.pdf([50, 52]), 0])


def test_what_is_out_of_reach_warns_at_the_users_line():
    cells = [Cell(Poisson(1), Exponential(1), annual={"net_of": [{"attachment": 2, "limit": 1}]})] * 2
    loss = compound.distribution(Portfolio(cells))
    with pytest.warns(compound.ToleranceWarning, match="the sf misses .* at 1 of 2 points: at 80 it") as heard:
        loss.sf([1, 80])
    assert heard[0].filename == __file__
    with pytest.warns(compound.ToleranceWarning, match="the std misses") as heard:
        compound.distribution(Cell(Poisson(1), Exponential(1), annual={"ceded_to": [{"attachment": 60}]})).std()
    assert heard[0].filename == __file__


def test_one_large_loss_on_top_of_thousands():
    """So far out, the tail is the rate of losses that make up the rest of the way from the others' total."""
    loss, x, severity = (
        compound.distribution(Cell(Poisson(1e4), compound.Lognormal(1, 1))),
        1e5,
        stats.lognorm(1, scale=math.e),
    )
    mean, second = 1e4 * np.exp([1.5, 4])
    step = 500.0
    below, at, above = 1e4 * severity.sf(x - mean + step * np.array([-1, 0, 1]))
    expansion = at + second / 2 * (below - 2 * at + above) / step**2
    assert loss.sf(x) == close(expansion, 3e-4) and abs(expansion / at - 1) > 3e-3


@pytest.mark.parametrize("tail", [1e-9, 6e-13])
def test_a_far_stop_loss_at_a_loose_tolerance(tail):
    """This Burr loss has P(X > x) = (1 + x^2)^-1.5, whose integral from x on is 1 - x / sqrt(1 + x^2)."""
    x = math.sqrt((tail / 1e-3) ** (-2 / 3) - 1)
    cell = Cell(Binomial(1, 1e-3), {"family": "burr", "c": 2, "k": 1.5, "scale": 1})
    exact = -1e-3 * math.expm1(-math.log1p(x**-2) / 2)
    assert compound.distribution(cell, tolerance=1e-3).stop_loss(x) == close(exact, 1e-3)
