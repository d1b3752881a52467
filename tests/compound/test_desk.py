"""Results as tables, curves and samples."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import compound
from compound import Cell, Exponential, Fixed, Lognormal, Poisson, Portfolio

BANK = Portfolio([Cell(Poisson(100), Lognormal(0, 2), name="<b>a</b>"), Cell(Poisson(3), Exponential(5), name="b")])


def test_tables_keep_each_figure_with_its_labels():
    risk = compound.risk(BANK.cells[0], [0.99, 0.999])
    assert risk.to_frame().loc[0.999, ["VaR", "method"]].tolist() == [pytest.approx(5853.06), "inversion"]
    assert "5,853.06" in risk._repr_html_()
    parts = compound.allocation(BANK, [0.99, 0.999], parameters={"b.frequency.mean": [1, 2, 3]})
    assert parts.to_frame().index.names == ["set", "name", "level"]
    assert parts.to_frame().ES[2, "b", 0.99] == parts.ES[2, 1, 0]
    assert "&lt;b&gt;a" in parts._repr_html_() and "<b>" not in parts._repr_html_()
    moments = compound.moments(BANK.cells[1])
    assert moments.to_frame().value["variance"] == pytest.approx(150) and "skewness" in moments._repr_html_()


def test_the_curve_is_the_chance_of_a_larger_loss():
    axes = Figure().add_subplot()
    assert compound.distribution(Cell(Fixed(3), Exponential(2))).plot(axes) is axes
    losses, chances = axes.lines[0].get_data()
    np.testing.assert_allclose(chances, stats.gamma(3, scale=2).sf(losses), rtol=1e-4)


@pytest.mark.parametrize(
    ("cell", "law", "tolerance"),
    [
        (Cell(Fixed(3), Exponential(2)), stats.gamma(3, scale=2), 3e-6),
        (Cell(Poisson(3), {"family": "discrete", "values": [1], "probs": [1]}), stats.poisson(3), 1e-12),
    ],
)
def test_a_sample_is_the_quantiles_of_its_seeds_levels(cell, law, tolerance):
    sample = compound.distribution(cell).sample(20_000, seed=5)
    np.testing.assert_allclose(sample, law.ppf(np.random.default_rng(5).random(20_000)), rtol=tolerance)


def test_a_sample_keeps_the_years_without_a_loss():
    loss = compound.distribution(Cell(Poisson(0.5), Lognormal(0, 2)))
    assert np.array_equal(loss.sample(5000, 1) == 0, np.random.default_rng(1).random(5000) <= np.exp(-0.5))
    assert loss.sample(0).shape == (0,) and loss.sample(1).shape == (1,)
    for n, seed in ((-1, 0), (2.5, 0), (2, -1), (2, "a")):
        with pytest.raises(compound.ModelError):
            loss.sample(n, seed)


def test_an_approximations_sample_is_of_its_own_law():
    sample = compound.distribution(Cell(Fixed(100), Exponential(1)), "normal").sample(5000, seed=2)
    np.testing.assert_allclose(sample, stats.norm(100, 10).ppf(np.random.default_rng(2).random(5000)), rtol=1e-3)
