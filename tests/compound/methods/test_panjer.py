import math

import numpy as np
import pytest
from scipy import special, stats

import compound
from compound import Binomial, Cell, Exponential, Fixed, NegativeBinomial, Pareto, Poisson
from compound.flat.cells import counts_of, losses_of
from compound.methods.grid.discretise import lattice_sf
from compound.methods.panjer import recursion

ONE = {"family": "discrete", "values": [1]}
# A negative skew and an underdispersed count are what make the recursion unstable.
SKEWED = {"family": "discrete", "values": [1, 5, 9, 10], "probs": [0.01, 0.04, 0.25, 0.7]}


def by_convolution(probs, severity, size):
    total, power = np.zeros(size), np.eye(1, size)[0]
    for p in probs:
        total += p * power
        power = np.convolve(power, severity)[:size]
    return total


@pytest.mark.parametrize(
    ("frequency", "exact"),
    [
        (Poisson(10_000), stats.poisson(10_000)),
        (NegativeBinomial(10_000, 0.5), stats.nbinom(10_000, 0.5)),
        (Binomial(50_000, 0.2), stats.binom(50_000, 0.2)),
        (Poisson(10_000, p0=0), stats.poisson(10_000)),
    ],
)
def test_no_underflow_at_a_mean_of_ten_thousand(frequency, exact):
    loss, nodes = compound.distribution(Cell(frequency, ONE), "panjer", step=1), np.arange(8000, 11_500, 250)
    np.testing.assert_allclose(loss.pmf(nodes), exact.pmf(nodes), rtol=1e-9)


@pytest.mark.parametrize(
    ("frequency", "family"),
    [
        (Poisson, {"mean": 60}),
        (NegativeBinomial, {"r": 0.5, "p": 0.4}),
        (Binomial, {"n": 30, "p": 0.1}),
    ],
)
@pytest.mark.parametrize("change", [{"p0": 0}, {"p0": 0.4}, {"min_count": 4}])
def test_the_extended_recursions_keep_the_digits_of_small_masses(frequency, family, change):
    cell = Cell(frequency(**family, **change), {"family": "discrete", "values": [0, 1, 3], "probs": [0.2, 0.5, 0.3]})
    base = {Poisson: stats.poisson, NegativeBinomial: stats.nbinom, Binomial: stats.binom}[frequency](*family.values())
    probs = np.where(np.arange(300) >= change.get("min_count", 1), base.pmf(np.arange(300)), 0)
    probs *= (1 - change.get("p0", 0)) / probs.sum()
    probs[0] = change.get("p0", 0)
    masses = recursion._abl(cell.frequency, lattice_sf(losses_of(cell), 1.0, 30, "central"))
    np.testing.assert_allclose(masses, by_convolution(probs, [0.2, 0.5, 0, 0.3], 30), rtol=1e-9)


def test_an_unstable_binomial_is_detected_and_summed_by_convolution():
    cell = Cell(Binomial(100, 0.95), SKEWED)
    with pytest.raises(recursion.Unstable):
        sf = lattice_sf(losses_of(cell), 1.0, 1001, "central")
        recursion._run(counts_of(cell), sf, 1.0, np.zeros(1001), 100 * math.log(0.05))
    exact = by_convolution(stats.binom(100, 0.95).pmf(range(101)), np.bincount(SKEWED["values"], SKEWED["probs"]), 1001)
    with pytest.warns(compound.ToleranceWarning):  # of the masses below 1e-10
        np.testing.assert_allclose(compound.distribution(cell, "panjer", step=1).pmf(range(1001)), exact, atol=1e-14)


def test_a_stable_binomial_keeps_the_recursion():
    cell = Cell(Binomial(100, 0.2), SKEWED)
    sf = lattice_sf(losses_of(cell), 1.0, 400, "central")
    exact = by_convolution(stats.binom(100, 0.2).pmf(range(101)), np.bincount(SKEWED["values"], SKEWED["probs"]), 400)
    masses = recursion._run(counts_of(cell), sf, 1.0, np.zeros(400), 100 * math.log(0.8))
    np.testing.assert_allclose(masses, exact, atol=1e-15)


@pytest.mark.parametrize("options", [{}, {"step": 0.005, "discretisation": "mean_preserving"}])
def test_the_continuous_form_gives_the_density(options):
    x = np.array([0.5, 3, 11, 25])
    loss = compound.distribution(Cell(Poisson(8), Exponential(1)), "panjer", **options)
    np.testing.assert_allclose(loss.pdf(x), np.exp(-8 - x) * np.sqrt(8 / x) * special.i1(np.sqrt(32 * x)), rtol=2e-4)
    assert loss.pdf(0) == pytest.approx(8 * math.exp(-8), rel=1e-12)
    # A geometric number of exponential losses is exponential.
    loss = compound.distribution(Cell(NegativeBinomial(1, 0.25, p0=0.1), Exponential(1)), "panjer", **options)
    np.testing.assert_allclose(loss.pdf(x), 0.9 * 0.25 * np.exp(-0.25 * x), rtol=2e-4)


def test_the_density_keeps_the_jump_of_the_severity():
    loss = compound.distribution(Cell(Poisson(1), Pareto(2, 1)), "panjer", step=0.1)
    np.testing.assert_allclose(loss.pdf([0.999, 1, 1.5]), [0, 2 / math.e, 2 / math.e / 1.5**3], atol=1e-14)


def test_a_fixed_count_has_a_density_too():
    assert compound.distribution(Cell(Fixed(2), Exponential(1)), "panjer").pdf(2) == pytest.approx(2 / math.e**2, 2e-4)
