"""Values at points, by every method that has an error estimate: each is right to the tolerance, or warns.

The tests' settings make a `ToleranceWarning` an error, so a value that is compared here raises no false alarm.
"""

import math

import numpy as np
import pytest
from scipy import special, stats

from compound import (
    Binomial,
    Cell,
    Exponential,
    Fixed,
    Lognormal,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
    ToleranceWarning,
    distribution,
)
from compound.errors import MethodError

SIMULATION = {"name": "monte_carlo", "samples": 50_000}
TOLERANCES = {"fft": 1e-5, "panjer": 1e-4, "dni": 1e-5, "wavelet": 1e-3}
COUNTS = np.arange(1, 400)


def exact(mean, name, x):
    """Of a Poisson sum of unit exponentials."""
    pmf = stats.poisson.pmf(COUNTS, mean)
    if name == "cdf":
        return math.exp(-mean) + special.gammainc(COUNTS, x) @ pmf
    sf = special.gammaincc(COUNTS, x)
    stop_loss = COUNTS * special.gammaincc(COUNTS + 1, x) - x * sf
    return {"sf": sf, "pdf": stats.gamma.pdf(x, COUNTS), "stop_loss": stop_loss}[name] @ pmf


def discrete(*values, **more):
    return {"family": "discrete", "values": values, **more}


@pytest.mark.parametrize("method", TOLERANCES)
@pytest.mark.parametrize("name", ["cdf", "sf", "pdf", "stop_loss"])
def test_a_value_is_right_relative_to_its_own_size(method, name):
    loss = distribution(Cell(Poisson(1), Exponential(1)), method)
    for x in (1e-3, 3, 15):  # sf(15) is 2e-5
        assert getattr(loss, name)(x) == pytest.approx(exact(1, name, x), rel=TOLERANCES[method], abs=0)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        *((method, name) for method in ("fft", "dni", "wavelet") for name in ("sf", "pdf", "stop_loss")),
        *((method, name) for method in ("panjer", SIMULATION) for name in ("sf", "stop_loss")),
        *(({"name": method, "step": 0.5}, name) for method in ("fft", "panjer") for name in ("sf", "stop_loss")),
    ],
)
def test_a_far_tail_that_is_lost_in_its_error_warns(method, name):
    loss = distribution(Cell(Poisson(1), Exponential(1)), method)
    assert loss.cdf(50) == pytest.approx(1)
    with pytest.warns(ToleranceWarning, match=f"the {name} misses .* at 1 of 2 points: at 50 it") as caught:
        getattr(loss, name)([3, 50])  # sf(50) is 1.6e-18
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["fft", "dni", "wavelet", SIMULATION])
def test_so_does_a_left_tail(method):
    with pytest.warns(ToleranceWarning, match="the cdf misses"):
        distribution(Cell(Poisson(60), Exponential(1)), method).cdf(1)  # 5e-21


def test_the_recursion_keeps_the_digits_of_both():
    assert distribution(Cell(Poisson(60), Exponential(1)), "panjer").cdf(1) / exact(60, "cdf", 1) == pytest.approx(
        1, 1e-4
    )
    assert distribution(Cell(Poisson(1), Exponential(1)), "panjer").pdf(50) / exact(1, "pdf", 50) == pytest.approx(
        1, 1e-4
    )


@pytest.mark.parametrize("method", [*TOLERANCES, "contour"])
def test_a_tiny_chance_of_no_loss(method):
    loss = distribution(Cell(Poisson(100), Lognormal(0, 2)), method)
    assert loss.pmf([0, 1]) == pytest.approx([math.exp(-100), 0], rel=1e-12, abs=0)


@pytest.mark.parametrize("method", [*TOLERANCES, SIMULATION])
def test_a_tail_that_has_ended_is_exactly_0(method):
    loss = distribution(Cell(Fixed(3), Exponential(1, lower=1, upper=2)), method)
    assert loss.sf(50) == loss.stop_loss(6) == loss.cdf(2.5) == 0


def test_a_step_and_a_tolerance_warn_of_the_distance_from_the_model():
    cell = Cell(Poisson(1), Exponential(1))
    assert distribution(cell, "fft", step=0.5).sf(3) != pytest.approx(exact(1, "sf", 3), rel=0.1)
    with pytest.warns(ToleranceWarning, match="the sf misses"):
        distribution(cell, "fft", 0.01, step=0.5).sf(3)
    with pytest.warns(ToleranceWarning, match="the mean misses"):
        distribution(cell, "fft", 0.001, step=0.5).mean()


def test_a_simulated_moment_of_a_remote_layer_warns():
    loss = distribution(Cell(Poisson(1), Exponential(1), annual={"ceded_to": [{"attachment": 30}]}), SIMULATION)
    for name in ("mean", "std"):
        with pytest.warns(ToleranceWarning, match=f"the {name} misses"):
            getattr(loss, name)()


@pytest.mark.parametrize(
    ("frequency", "count"),
    [
        (Poisson(50), stats.poisson(50)),
        (NegativeBinomial(3, 0.5), stats.nbinom(3, 0.5)),
        (Binomial(200, 0.4), stats.binom(200, 0.4)),
    ],
)
def test_tiny_atoms_keep_their_digits(frequency, count):
    n = np.array([0, 1, 3, 12, 50, 90, 120, 160, 199, 200, 201])
    assert distribution(Cell(frequency, discrete(0.1))).pmf(0.1 * n) == pytest.approx(count.pmf(n), rel=1e-6, abs=0)


def test_an_atom_beyond_the_range_of_a_double_is_0():
    assert not distribution(Cell(Poisson(2), discrete(1, 2, 3))).pmf([1e30, 1e6 + 0.5, 1e6]).any()


def test_tiny_atoms_beside_a_density():
    """The total is n limits only if n losses reach the limit and there are no others."""
    loss = distribution(Cell(Poisson(40), Exponential(1), per_loss={"ceded_to": [{"limit": 2}]}))
    n = np.array([1, 5, 30])
    atoms = stats.poisson.pmf(n, 40) * np.exp(-2.0 * n)
    assert loss.pmf(2 * n) == pytest.approx(atoms, rel=1e-6, abs=0) and loss.pmf(3) == 0


@pytest.mark.parametrize("method", ["auto", "fft", "panjer", {"name": "fft", "step": 1}, SIMULATION])
def test_where_there_is_no_atom_the_pmf_is_exactly_0(method):
    assert not distribution(Cell(Poisson(1), discrete(2, 5)), method).pmf([1, 3, 4.5]).any()
    assert not distribution(Cell(discrete(1, 3), discrete(1, 10)), method).pmf([2, 11, 20, 31]).any()
    capped = Cell(Fixed(2), discrete(2, 5), annual={"ceded_to": [{"attachment": 3, "limit": 6}]})
    pmf = distribution(Portfolio([capped, Cell(Fixed(1), discrete(0, 10))]), method).pmf([1, 2, 7, 16])
    assert pmf == pytest.approx([1 / 8, 0, 0, 1 / 8], rel=0.05, abs=0)


@pytest.mark.parametrize("method", ["fft", {"name": "fft", "step": 1}, SIMULATION])
def test_an_atom_that_is_lost_in_its_error_warns(method):
    with pytest.warns(ToleranceWarning, match="the pmf misses"):
        distribution(Cell(Poisson(1), discrete(2, 5)), method).pmf(151)


def test_auto_warns_of_a_tiny_atom_that_it_cannot_tilt():
    loss = distribution(Cell(Poisson(1), discrete(1, math.pi)))
    assert loss.pmf([1 + math.pi, 2.5]) == pytest.approx([math.exp(-1) / 4, 0], rel=1e-12, abs=0)
    with pytest.warns(ToleranceWarning, match="the pmf misses"):
        loss.pmf(20 + 10 * math.pi)


def test_a_refusal_gives_the_error_of_the_value_that_was_asked_for():
    loss = distribution(Cell(Poisson(1000), Pareto(1.5, 1)), "contour_series")
    with pytest.warns(ToleranceWarning, match="the sf misses"):
        loss.sf(3701.3)
    with pytest.raises(MethodError, match=r"for its pdf.* about 0\.0[1-9]\d?, above 0\.01;"):
        loss.pdf(3701.3)
