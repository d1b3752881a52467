import math

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound.solver import Solver

ONE = {"family": "fixed", "n": 1}


def sampled(cell, levels, **samples):
    return {"cells": [cell], "levels": levels, "sweep": {"draws": {"samples": samples}}}


def test_a_poisson_mean_with_gamma_draws_tends_to_a_negative_binomial(kit, tmp_path):
    draws = {"count": 50_000, "parameters": {"frequency.mean": {"family": "gamma", "shape": 4, "scale": 25}}}
    cube = kit.cube(
        {"cells": [kit.cell("a", 100, 0.5)], "levels": [0.9, 0.99], "sweep": {"draws": draws}}, tmp_path / "s"
    )
    limit = compound.risk(compound.Cell(compound.NegativeBinomial(4, 1 / 26), compound.Lognormal(0, 0.5)), [0.9, 0.99])
    total = cube.sel(cell="total")
    np.testing.assert_allclose(total.predictive_VaR, limit.VaR, rtol=0.02)
    np.testing.assert_allclose(total.predictive_ES, limit.ES, rtol=0.02)
    assert (total.VaR.mean("draw") < 0.8 * limit.VaR).all()
    assert (total.predictive_VaR_error < 1e-6 * total.predictive_VaR).all()


@pytest.mark.parametrize("count", [3, 9000])
def test_a_mixture_of_exponentials_with_failed_draws_left_out(kit, tmp_path, count):
    means = np.random.default_rng(1).lognormal(0, 0.7, count)
    cell = {"frequency": ONE, "severity": {"family": "exponential", "mean": 1}}
    config = sampled(cell, [0.999, 0.5], **{"severity.mean": np.insert(means, [0, 2], -1.0)})
    config["sweep"]["grid"] = {"inflation": {"parameter": "severity.mean", "factors": [1, 3]}}
    cube = kit.cube(config, tmp_path / "s")
    assert (cube.failed_points, cube.missed_points) == (4, 0)
    for level in config["levels"]:
        VaR = optimize.brentq(lambda x, level=level: np.exp(-x / means).mean() - 1 + level, 0, 1000, xtol=1e-14)
        ES = VaR + (means * np.exp(-VaR / means)).mean() / (1 - level)
        found = cube.sel(cell="total", level=level)
        for name, value in (("predictive_VaR", VaR), ("predictive_ES", ES)):
            assert (abs(found[name] - value * found.inflation) <= found[f"{name}_error"]).all()


@pytest.fixture
def tails_solved(monkeypatch):
    """The sets in each call for a tail."""
    sizes, tail = [], Solver.tail
    monkeypatch.setattr(Solver, "tail", lambda self, batch, x: sizes.append(batch.size) or tail(self, batch, x))
    return sizes


def assert_mixture(found, sf, stop_loss, level):
    """`sf` and `stop_loss` give each draw's."""
    VaR = optimize.brentq(lambda x: sf(x).mean() - 1 + level, 1e-3, 1e4, xtol=1e-14)
    for name, value in (("predictive_VaR", VaR), ("predictive_ES", VaR + stop_loss(VaR).mean() / (1 - level))):
        error = found[f"{name}_error"].item()
        assert found[name].item() == value or abs(found[name].item() - value) <= error <= 1e-6 * value
    return VaR


@pytest.mark.parametrize("least_alpha", [2.0, 0.9])
def test_smooth_draws_of_a_few_inputs_are_not_solved_again(kit, tmp_path, tails_solved, least_alpha):
    random = np.random.default_rng(4)
    alpha, x0 = least_alpha + random.beta(3, 3, 20_000), random.lognormal(0, 0.1, 20_000)
    cell = {"frequency": ONE, "severity": {"family": "pareto", "alpha": 2, "x0": 1}}
    config = sampled(cell, [0.99, 0.999], **{"severity.alpha": alpha, "severity.x0": x0})
    config["sweep"]["grid"] = {"inflation": {"parameter": "severity.x0", "factors": [1, 3]}}
    cube = kit.cube(config, tmp_path / "s").sel(cell="total")
    assert sum(tails_solved) < 0.3 * cube.VaR.isel(level=0).size
    for level, scale in ((0.99, 1), (0.999, 1), (0.999, 3)):

        def sf(x, scale=scale):
            return np.minimum((scale * x0 / x) ** alpha, 1)

        found = cube.sel(level=level, inflation=scale)
        VaR = assert_mixture(found, sf, lambda x: np.where(alpha > 1, x * sf(x) / (alpha - 1), math.inf), level)
        half = 1.96 / math.sqrt(alpha.size) * sf(VaR).std() / (sf(VaR) * alpha / VaR).mean()
        assert found.predictive_VaR_sampling_error.item() == pytest.approx(half, rel=0.05)


def test_a_tail_with_a_kink_among_the_draws(kit, tmp_path, monkeypatch):
    monkeypatch.setattr("cluster.work.predictive.stages._MANY_DRAWS", 2000)  # so that interpolation is tried
    limit = np.random.default_rng(5).uniform(3, 8, 2500)
    cell = {"frequency": ONE, "severity": {"family": "beta", "a": 1, "b": 1, "high": 5}}
    found = kit.cube(sampled(cell, [0.8], **{"severity.high": limit}), tmp_path / "s").sel(cell="total")
    assert_mixture(
        found, lambda x: np.maximum(1 - x / limit, 0), lambda x: np.maximum(limit - x, 0) ** 2 / 2 / limit, 0.8
    )


def test_a_total_of_many_inputs_takes_one_more_pass(kit, tmp_path, tails_solved):
    names, draws = "abcd", 12_000
    means = {f"{name}.frequency.mean": {"family": "gamma", "mean": 10, "sd": 2} for name in names}
    config = {"cells": [kit.cell(name) for name in names], "sweep": {"draws": {"count": draws, "parameters": means}}}
    cube = kit.cube(config, tmp_path / "s")
    assert draws < sum(tails_solved) < 2 * draws  # a pilot and the cells' nodes take the rest
    # Cells of one severity add up to a single cell.
    pooled = sampled(kit.cell("a"), [0.999], **{"frequency.mean": cube.inputs.sum("input").values})
    found, expected = cube.sel(cell="total"), kit.cube(pooled, tmp_path / "pooled").sel(cell="total")
    for name in ("predictive_VaR", "predictive_ES"):
        assert abs(found[name] - expected[name]) <= found[f"{name}_error"] + expected[f"{name}_error"]


def test_atoms_are_exact(kit, tmp_path):
    means, levels = np.array([0.002, 0.05, 0.4, 3.0]), [0.3, 0.6, 0.9, 0.999]
    cell = {"frequency": {"family": "poisson", "mean": 1}, "severity": {"family": "discrete", "values": [2.5]}}
    total = kit.cube(sampled(cell, levels, **{"frequency.mean": means}), tmp_path / "s").sel(cell="total")
    counts = np.arange(60)
    pmf = stats.poisson.pmf(counts[:, None], means).mean(axis=1)
    VaR = np.searchsorted(pmf.cumsum(), levels)
    assert total.predictive_VaR.values.tolist() == (2.5 * VaR).tolist()
    ES = VaR + np.maximum(counts - VaR[:, None], 0) @ pmf / (1 - np.array(levels))
    np.testing.assert_allclose(total.predictive_ES, 2.5 * ES, rtol=1e-6)


@pytest.mark.parametrize(("means", "zero"), [([0.0002, 0.0015], True), ([0.0002, 0.003], False)])
def test_the_atom_at_zero(kit, tmp_path, means, zero):
    total = kit.cube(sampled(kit.cell("a"), [0.999], **{"frequency.mean": means}), tmp_path / "s").sel(cell="total")
    assert total.VaR.values[0] == 0 < total.VaR.values[1]
    if zero:
        assert total.predictive_VaR == 0
        assert total.predictive_ES.item() == pytest.approx(np.mean(means) * math.exp(1.5**2 / 2) / 0.001, rel=1e-6)
    else:
        laws = [compound.distribution(compound.Cell(compound.Poisson(m), compound.Lognormal(0, 1.5))) for m in means]
        assert np.mean([law.sf(total.predictive_VaR.item()) for law in laws]) == pytest.approx(0.001, rel=1e-6)


def test_one_draw_with_an_infinite_mean_makes_the_ES_infinite(kit, tmp_path):
    cell, alphas = {"frequency": ONE, "severity": {"family": "pareto", "alpha": 2, "x0": 1}}, np.array([0.9, 2, 3])
    total = kit.cube(sampled(cell, [0.99], **{"severity.alpha": alphas}), tmp_path / "s").sel(cell="total")
    assert (total.predictive_VaR.item() ** -alphas).mean() == pytest.approx(0.01, rel=1e-6)
    assert (total.predictive_ES.item(), total.predictive_ES_error.item()) == (math.inf, 0)


def test_when_every_draw_fails(kit, tmp_path):
    cube = kit.cube(sampled(kit.cell("a"), [0.99], **{"severity.sigma": [-1, 0]}), tmp_path / "s")
    assert cube.predictive_VaR.isnull().all()
    assert (cube.status, cube.failed_points) == ("partial", 2)


def test_an_untouched_cell_keeps_its_own_figures(swept):
    fire = swept.sel(cell="fire")
    assert (fire.predictive_VaR == fire.VaR).all()
    assert not fire.predictive_VaR_sampling_error.any() and not fire.predictive_ES_sampling_error.any()
    np.testing.assert_allclose(fire.predictive_ES, fire.ES.isel(draw=0), rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "within"),
    [("fft", 1e-3), ({"name": "monte_carlo", "samples": 100_000}, 0.1), ("single_loss_corrected", 0.05)],
)
def test_other_methods(kit, tmp_path, method, within):
    config = sampled(kit.cell("a", 5, 2.0), [0.995], **{"severity.mu": [0, 0.5, 1]})
    exact = kit.cube(config, tmp_path / "auto").predictive_VaR
    other = kit.cube(config | {"method": method, "tolerance": 2 * within}, tmp_path / "other")
    np.testing.assert_allclose(other.predictive_VaR, exact, rtol=within)
    if method == "single_loss_corrected":  # an approximation has no estimate, and must not make one up
        assert other.predictive_VaR_error.isnull().all()
    else:
        assert (abs(other.predictive_VaR - exact) <= 2 * other.predictive_VaR_error + 1e-6 * exact).all()
    assert (other.status, other.missed_points) == ("complete", 0)


def test_a_predictive_miss_is_no_extra_point(kit, tmp_path):
    config = sampled(kit.cell("a"), [0.999], **{"severity.mu": [0, 0.1, 0.2, 0.3]}) | {"tolerance": 1e-15}
    assert kit.run(config, tmp_path / "s").missed == 4


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_sampling_error_reaches_the_limit_of_endless_draws(kit, tmp_path, seed):
    """The limit is by Gauss-Hermite quadrature over sigma."""
    draws = {"count": 100, "seed": seed, "parameters": {"severity.sigma": {"family": "normal", "mean": 2, "sd": 0.2}}}
    total = kit.cube({"cells": [kit.cell("a")], "sweep": {"draws": draws}}, tmp_path / "s").sel(cell="total")
    assert abs(total.predictive_VaR - 2646.2) < total.predictive_VaR_sampling_error < 0.3 * 2646.2


def test_sampling_errors_of_exponentials_over_several_blocks(kit, tmp_path):
    means = np.random.default_rng(2).uniform(1, 2, 200_000)
    cell = {"frequency": ONE, "severity": {"family": "exponential", "mean": 1}}
    total = kit.cube(sampled(cell, [0.99], **{"severity.mean": means}), tmp_path / "s").sel(cell="total")
    assert len(kit.chunks(tmp_path / "s")) > 1
    sf, half = np.exp(-total.predictive_VaR.item() / means), 1.96 / math.sqrt(means.size)
    assert total.predictive_VaR_sampling_error.item() == pytest.approx(half * sf.std() / (sf / means).mean(), rel=0.01)
    assert total.predictive_ES_sampling_error.item() == pytest.approx(half * (sf * means).std() / 0.01, rel=0.01)


def test_on_an_atom_the_sampling_error_is_0_or_reaches_the_next(kit, tmp_path):
    means = np.random.default_rng(3).uniform(0.5, 1.5, 30)
    at_most_two = stats.poisson.cdf(2, means).mean()
    cell = {"frequency": {"family": "poisson", "mean": 1}, "severity": {"family": "discrete", "values": [10]}}
    config = sampled(cell, [0.83, at_most_two - 1e-3], **{"frequency.mean": means})
    total = kit.cube(config, tmp_path / "s").sel(cell="total")
    assert total.predictive_VaR.values.tolist() == [20, 20]
    safe, doubtful = total.predictive_VaR_sampling_error.values
    assert safe == 0 and 10 <= doubtful < 14
