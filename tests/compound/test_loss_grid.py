import numpy as np
import pytest
from scipy import special, stats

import compound
from compound import GPD, Binomial, Cell, Exponential, Fixed, Gamma, Lognormal, Poisson, Portfolio, Spliced
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch
from compound.solver import Solver
from compound.solver.smooth_grid import smooth_grid

#: Shares of the years that have a loss.
SHARES = np.concatenate([[1e-3, 0.003], np.linspace(0.0101, 0.9901, 50), [0.997, 0.999]])


def grid_of(*cells, dependence=None, points=256):
    (loss,), (cdf,), (missed,) = Solver.of().cdf_grid(Batch(Portfolio(cells, dependence)), points)
    assert not missed
    assert loss[0] > 0 and (np.diff(loss) > 0).all() and loss.size == points
    return loss, cdf


@pytest.mark.parametrize(
    ("chance", "severity", "law"),
    [
        (0.04, Lognormal(3, 2), stats.lognorm(2, scale=np.exp(3))),
        (0.45, Lognormal(1, 2), stats.lognorm(2, scale=np.exp(1))),
        (1e-4, Lognormal(0, 3), stats.lognorm(3)),
        (1.0, GPD(1.5, 1), stats.genpareto(1.5)),
        (0.5, Gamma(0.2, 1), stats.gamma(0.2)),
    ],
)
def test_any_quantile_above_the_atom_at_zero_can_be_read_off(chance, severity, law):
    loss, cdf = grid_of(Cell(Binomial(1, chance), severity))
    assert np.interp(1 - chance * (1 - SHARES), cdf, loss) == pytest.approx(law.ppf(SHARES), rel=0.01)


@pytest.mark.parametrize(
    "cell",
    [
        Cell(Fixed(1), {"family": "discrete", "values": [1, 4, 9, 300, 2500, 1e6]}),
        Cell(Poisson(2), {"family": "discrete", "values": [10, 25]}),
        Cell(Poisson(1), Lognormal(0, 0.05)),
        Cell(Poisson(10), Lognormal(0, 2), per_loss={"ceded_to": [{"attachment": 30, "limit": 50}]}),
        Cell(Poisson(1e5), Lognormal(0, 1)),
        Cell(Poisson(1.2), Lognormal(10.5, 2.3, lower=1e4)),
    ],
    ids=["far apart", "steps", "a comb", "a layer", "narrow", "a least loss"],
)
def test_so_can_those_at_jumps_and_bends(cell):
    (loss, cdf), law = grid_of(cell), compound.distribution(cell, tolerance=1e-3)
    levels = 1 - law.sf(0) * (1 - SHARES[::3])
    assert np.interp(levels, cdf, loss) == pytest.approx(law.value_at_risk(levels), rel=0.01)


def in_one_pass(model):
    (loss,), (sf,) = smooth_grid(Batch(model), 256, 1e-6)
    assert np.isfinite(sf).all()
    return loss, sf


@pytest.mark.parametrize("means", [(0.05, 0.01), (1.0, 0.3), (6.0, 1.0), (40.0, 0.1)])
def test_one_pass_gives_the_tail_at_and_beside_kinks(means):
    """Exponential losses from 1 and from 30 on: given the counts, the total is a gamma variable plus their floors."""
    model = Portfolio(
        [Cell(Poisson(mean), Exponential(5, lower=least)) for mean, least in zip(means, (1, 30), strict=True)]
    )
    loss, sf = in_one_pass(model)
    small, large = np.mgrid[:130, :20].reshape(2, -1)[:, 1:]
    chances = stats.poisson.pmf(small, means[0]) * stats.poisson.pmf(large, means[1])
    exact = special.gammaincc(small + large, np.maximum(loss[:, None] - small - 30 * large, 0) / 5) @ chances
    assert sf == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("mean", [0.6, 2.5, 40])
def test_and_beside_a_splice_as_the_lattice_does(mean):
    severity = Spliced(1e6, 0.15, Lognormal(9.5, 1.7, lower=1e4), GPD(0.66, 1.4e6, 1e6))
    model = Portfolio([Cell(Poisson(mean), severity)])
    loss, sf = in_one_pass(model)
    halfway = np.sqrt(loss[1:] * loss[:-1])
    at_points, between = np.split(LatticeLaw(model, 1e-7).sf(np.append(loss, halfway)), [loss.size])
    assert sf == pytest.approx(at_points, rel=1e-6)
    assert np.interp(-between, -sf, loss) == pytest.approx(halfway, rel=0.01)


def test_each_set_has_the_grid_that_it_has_alone():
    model, means = Portfolio([Cell(Poisson(1), Lognormal(0, 2))]), [0.0, 0.01, 3.0, 1e4]
    loss = Solver.of().cdf_grid(Batch.of(model, {"frequency.mean": means}), 64).loss
    for row, mean in zip(loss, means, strict=True):
        assert row == pytest.approx(grid_of(Cell(Poisson(mean), Lognormal(0, 2)), points=64)[0], rel=1e-6)


@pytest.mark.parametrize("points", [2, 3, 5, 17])
@pytest.mark.parametrize("dependence", [None, {"model": "comonotonic"}])
def test_few_points_still_span_the_total(points, dependence):
    _, cdf = grid_of(*[Cell(Poisson(5), Lognormal(0, 1))] * 2, dependence=dependence, points=points)
    assert cdf[0] < 0.01 and cdf[-1] > 0.99999


def test_a_rough_value_beside_a_spike_does_not_spread_along_the_grid():
    """Losses crowd just below 1, so a total a little above 2 is passed in the years with three or more."""
    loss, cdf = grid_of(Cell(Poisson(0.028), {"family": "beta", "a": 16.5, "b": 0.49, "high": 1}))
    level = (loss > 2.001) & (loss < 2.25)
    assert level.any() and 1 - cdf[level] == pytest.approx(stats.poisson.sf(2, 0.028), rel=3e-4)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999, 0.99992])
def test_a_wide_grid_with_a_gap_spends_its_points_where_they_are_needed_most(level):
    cells = Cell(Poisson(1.05), Exponential(8.7)), Cell(Poisson(0.73), GPD(1.89, 58.8, 462))
    loss, cdf = grid_of(*cells)
    assert np.interp(level, cdf, loss) == pytest.approx(compound.risk(Portfolio(cells), [level]).VaR[0], rel=0.01)


def test_and_evens_out_the_smooth_stretches_beside_its_kinks():
    severity = GPD(2.35, 1000, 16446)
    cell = Cell(Poisson(12.57), severity, per_loss={"net_of": [{"attachment": 6302, "limit": 6875}]})
    (loss,), (cdf,), _ = Solver.of(tolerance=1e-3).cdf_grid(Batch(Portfolio([cell])), 256)
    levels = np.linspace(0.1, 0.9, 41)
    assert np.interp(levels, cdf, loss) == pytest.approx(compound.risk(cell, levels).VaR, rel=0.006)


def test_a_small_atom_in_a_wide_grid_is_found():
    parts = [Lognormal(0, 4), {"family": "discrete", "values": [3.3]}]
    loss, cdf = grid_of(Cell(Fixed(1), compound.Mixture([0.99, 0.01], parts)))
    levels = 0.99 * stats.lognorm.cdf(3.3, 4) + np.array([0.001, 0.009])
    assert np.interp(levels, cdf, loss) == pytest.approx(3.3, rel=0.01)


def test_a_density_that_is_steep_at_zero_does_not_thin_out_the_tail():
    loss, cdf = grid_of(Cell(Fixed(1), Gamma(0.06, 1)))
    assert np.interp(SHARES[10:], cdf, loss) == pytest.approx(stats.gamma.ppf(SHARES[10:], 0.06), rel=0.01)
