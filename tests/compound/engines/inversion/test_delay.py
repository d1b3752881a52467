"""The expansion in a layer's limit, against a closed form and the lattice."""

import numpy as np
import pytest
from scipy import interpolate, stats

import compound
from compound import Binomial, Cell, Exponential, Fixed, Lognormal, Lomax, NegativeBinomial, Poisson, Portfolio
from compound.engines.inversion.gross import gross_figures, gross_tail
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch

COUNTS = np.arange(60)
FREQUENCIES = {
    "poisson": (Poisson(3), stats.poisson.pmf(COUNTS, 3)),
    "negative binomial": (NegativeBinomial(mean=2, variance=4), stats.nbinom.pmf(COUNTS, 2, 0.5)),
    "binomial": (Binomial(6, 0.4), stats.binom.pmf(COUNTS, 6, 0.4)),
    "fixed": (Fixed(4), 1.0 * (COUNTS == 4)),
    "zero-modified": (Poisson(3, p0=0.4), np.where(COUNTS, 0.6 * stats.poisson.pmf(COUNTS, 3) / -np.expm1(-3), 0.4)),
    "at least 2": (Poisson(3, min_count=2), (COUNTS > 1) * stats.poisson.pmf(COUNTS, 3) / stats.poisson.sf(1, 3)),
    "listed": ({"family": "discrete", "values": [0, 2, 7]}, np.isin(COUNTS, [0, 2, 7]) / 3),
}
LEVELS = np.array([0.5, 0.9, 0.99, 0.999])


def ceded(attachment, limit, **more):
    return {"ceded_to": [{"attachment": attachment, "limit": limit, **more}]}


def exact_tail(pmf, attachment, x):
    """The tail and the stop-loss of unit exponential losses in a layer of width 1.

    The sum of j losses that end within the layer has exp(-y) times the density of a sum of j uniform variables.
    """
    reaching = pmf @ stats.binom.pmf(COUNTS, COUNTS[:, None], np.exp(-attachment))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    sf = stop_loss = 0.0
    for j in range(min(np.flatnonzero(reaching)[-1] + 1, 30)):
        full = np.arange(COUNTS.size - j)
        y, mass = np.zeros((full.size, 1)), np.ones(1)
        if j:
            low, high = np.clip((x - full)[:, None], np.arange(j), np.arange(j) + 1), np.arange(j) + 1.0
            y = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
            density = np.nan_to_num(interpolate.BSpline.basis_element(np.arange(j + 1), extrapolate=False)(y))
            mass = density * np.exp(-y) / (1 - np.exp(-1)) ** j * (high - low)[..., None] * weights / 2
        chances = reaching[full + j] * stats.binom.pmf(full, full + j, np.exp(-1))
        above = np.maximum(y.reshape(full.size, -1) + full[:, None] - x, 0)
        mass = chances[:, None] * np.broadcast_to(mass, y.shape).reshape(full.size, -1)
        sf, stop_loss = sf + (mass * (above > 0)).sum(), stop_loss + (mass * above).sum()
    return sf, stop_loss


@pytest.mark.parametrize("name", FREQUENCIES)
def test_every_count_against_the_closed_form(name):
    frequency, pmf = FREQUENCIES[name]
    batch = Batch(Portfolio(cells=(Cell(frequency, Exponential(1), per_loss=ceded(0.5, 1)),)))
    x = np.array([0.01, 1.0, 1.001, 2.999, 3.0, 3.5])
    tail, _ = gross_tail(batch, x[None], 1e-6, expanded=True)
    sf, stop_loss = np.transpose([exact_tail(pmf, 0.5, point) for point in x])
    assert (abs(tail.sf - sf) <= tail.sf_error).all()
    assert (abs(tail.stop_loss - stop_loss) <= tail.stop_loss_error).all()
    assert max(tail.sf_error.max(), tail.stop_loss_error.max()) < 1e-8

    found = gross_figures(batch, LEVELS[2:], 1e-6, expanded=True).at(0)
    assert not found.misses(1e-6).any()
    for level, VaR, ES, error in zip(LEVELS[2:], found.VaR, found.ES, found.VaR_error, strict=True):
        assert exact_tail(pmf, 0.5, VaR + error)[0] <= 1 - level < exact_tail(pmf, 0.5, VaR - error - 1e-11)[0]
        assert pytest.approx(VaR + exact_tail(pmf, 0.5, VaR)[1] / (1 - level), rel=1e-7) == ES


def test_a_quantile_on_an_atom_is_exact():
    found = compound.risk(Cell(Poisson(10), Lognormal(0, 2), per_loss=ceded(50, 100)), [0.5, 0.95, 0.999])
    assert found.VaR.tolist() == [0, 100, 200]
    assert not found.VaR_error.any()
    assert (found.method == "inversion").all()


def test_a_level_at_the_edge_of_an_atom_is_left_to_the_lattice():
    cell = Cell(Fixed(1), Lomax(1, 1), per_loss=ceded(0, 3))  # a quarter of the losses are full
    assert np.isnan(gross_figures(Batch(Portfolio(cells=(cell,))), np.array([0.75]), 1e-6, expanded=True).VaR)
    assert compound.risk(cell, [0.75]).VaR == pytest.approx(3, rel=1e-6)


MODELS = {
    "a share of a heavy tail": [Cell(Poisson(30), Lomax(0.7, 1), per_loss=ceded(20, 50, share=0.3))],
    "a thin layer": [Cell(Poisson(1000), Lognormal(0, 2), per_loss=ceded(100, 5))],
    "an upper bound": [Cell(Poisson(50), Lognormal(0, 2, upper=400), per_loss=ceded(30, 100))],
    "the left tail": [Cell(Poisson(2), Lognormal(0, 1), per_loss=ceded(0, 0.8))],
    "what a layer leaves": [Cell(Poisson(2), Lomax(2, 1), per_loss={"net_of": [{"attachment": 2, "limit": 6}]})],
    "two perils": [Cell(Poisson(m), Lomax(a, 5), per_loss=ceded(10, 40)) for m, a in ((3, 1.2), (20, 3))],
    "annual terms": [Cell(Poisson(100), Lognormal(0, 2), per_loss=ceded(50, 100), annual=ceded(30, 500))],
}


@pytest.mark.parametrize("name", MODELS)
def test_against_the_lattice(name, monkeypatch):
    model = Portfolio(cells=tuple(MODELS[name]))
    other = LatticeLaw(model, 1e-8).figures(LEVELS)
    monkeypatch.setattr("compound.engines.inversion.gross.solve", None)  # the plain series must not be needed
    found = compound.risk(model, LEVELS)
    assert (found.method == "inversion").all()
    assert (abs(found.VaR - other.VaR) <= found.VaR_error + other.VaR_error + 1e-12 * other.VaR).all()
    assert (abs(found.ES - other.ES) <= found.ES_error + other.ES_error).all()


def test_a_sweep_that_leaves_the_expansion_part_way():
    cell = Cell(Poisson(1), Lognormal(0, 2), per_loss=ceded(20, 100))
    sweep = {"frequency.mean": [1, 100, 1e5, 100], "per_loss.ceded_to.0.limit": [100, 30, 100, 1e9]}
    found = compound.risk(cell, LEVELS[2:], parameters=sweep)
    batch = Batch.of(Portfolio(cells=(cell,)), sweep)
    for row in range(batch.size):
        other = LatticeLaw(batch.model(row), 1e-7).figures(LEVELS[2:])
        assert found.VaR[row] == pytest.approx(other.VaR, rel=1e-6)
        assert found.ES[row] == pytest.approx(other.ES, rel=1e-6)


def test_losses_of_nearly_one_size_are_not_smoothed_over():
    narrow = compound.Mixture([0.97, 0.03], [Lognormal(0, 0.002), Lomax(2, 50)])
    model = Portfolio(cells=(Cell(Poisson(15), narrow, per_loss=ceded(0, 10.5)),))
    found, other = compound.risk(model, LEVELS), LatticeLaw(model, 1e-7).figures(LEVELS)
    assert (abs(found.VaR - other.VaR) <= found.VaR_error + other.VaR_error).all()
