"""Rules that share little, on models that several of them take."""

import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Cell, Fixed, Gamma, Lognormal, Poisson
from compound.engines.copula import Shelf, factorise, joint_distribution, solution
from compound.engines.copula.cells import margin, shelf
from compound.engines.copula.cells.alone import Alone
from compound.engines.copula.rules import nested
from compound.engines.copula.rules.crowding import CrowdedFactor
from compound.engines.copula.rules.elliptical import NormalFactors
from compound.engines.copula.sampling import points
from compound.engines.copula.solution import Solution, node_count
from compound.models.correlation import as_matrix
from tests.compound.engines.copula.models import COMONOTONIC, assert_within, bank, copula, gumbel, joined, one_size

NESTED = {"by": "business_line", "within": 0.35, "across": 0.1}
MIXED = (Cell(Poisson(2000), Gamma(2, 0.1)), Cell(Poisson(10), Lognormal(0, 1.5)), Cell(Poisson(0.3), GPD(0.4, 9)))


def normal(mean, deviation):
    return {"family": "scipy", "name": "norm", "parameters": {"loc": mean, "scale": deviation}, "lower": 0}


@pytest.mark.parametrize(
    ("cells", "dependence"),
    [(56, copula(NESTED)), (14, copula(NESTED, 4)), (14, copula(NESTED | {"within": 0.8}, applies_to="counts"))],
)
def test_sampling_a_matrix_agrees_with_its_nested_rule(cells, dependence):
    model = joined(bank()[:cells], dependence)
    exact = compound.risk(model)
    matrix = as_matrix(model.dependence.correlation, model.cells)
    matrix[0, 1] = matrix[1, 0] = matrix[0, 1] + 1e-7  # which makes it a general matrix
    sampled = compound.risk(joined(model.cells, dependence | {"correlation": matrix}), tolerance=1e-3)
    assert_within(sampled, exact.VaR, exact.ES, 1e-3, 1e-6)


@pytest.fixture
def sampling_only(monkeypatch):
    monkeypatch.setattr(factorise, "_MOST_ON_A_GRID", 0)


@pytest.mark.parametrize("df", [None, 4])
def test_sampling_intervals_hold_over_seeds(df, request, monkeypatch):
    model = joined(MIXED, copula([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]], df))
    exact = compound.risk(model, tolerance=1e-6)
    request.getfixturevalue("sampling_only")
    for seed in range(8):
        monkeypatch.setattr(points, "_SEED", seed)
        sampled = compound.risk(joined(MIXED, model.dependence), tolerance=4e-3)
        assert (exact.method[0], sampled.method[0]) == ("copula_quadrature", "copula_sampling")
        assert_within(sampled, exact.VaR, exact.ES, 4e-3, 1e-6)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_singular_matrix_of_nearly_normal_cells(sampled, request):
    """Their total is normal, to within a skewness of 2e-3. The third score is the sum of the other two."""
    if sampled:
        request.getfixturevalue("sampling_only")
    half, deviations = math.sqrt(0.5), np.array([1.0, 2.0, 3.0])
    matrix = np.array([[1, 0, half], [0, 1, half], [half, half, 1]])
    cells = [Cell(Poisson(1e6), Gamma(1, deviation / math.sqrt(2e6))) for deviation in deviations]
    risk = compound.risk(joined(cells, copula(matrix)), [0.99], tolerance=1e-5)
    deviation = math.sqrt(deviations @ matrix @ deviations)
    excess = risk.VaR[0] - deviations.sum() * math.sqrt(5e5) - deviation * stats.norm.ppf(0.99)
    assert abs(excess) <= risk.VaR_error[0] + 2e-3 * deviation


@pytest.mark.parametrize("level", [0.01, 0.3, 0.9])
def test_samples_of_a_total_that_the_main_factor_nearly_decides(level, sampling_only):
    """Normal cells have a normal total. Given the other factors, it is a step in the main one."""
    matrix = np.array([[1, 0.448, -0.5, -0.013], [0, 1, 0.404, 0.447], [0, 0, 1, -0.042], [0, 0, 0, 1]])
    matrix, deviations = matrix + np.triu(matrix, 1).T, np.array([1.5, 2.0, 0.13, 2.1])
    cells = [Cell(Fixed(1), normal(8 * own, own)) for own in deviations]
    total, score = stats.norm(8 * deviations.sum(), math.sqrt(deviations @ matrix @ deviations)), stats.norm.ppf(level)
    ES = total.mean() + total.std() * stats.norm.pdf(score) / (1 - level)
    assert_within(compound.risk(joined(cells, copula(matrix)), [level]), total.ppf(level), ES, 1e-3)


@pytest.mark.parametrize(
    ("cells", "dependence", "level"),
    [
        (MIXED * 3, copula(0.8, 3), 0.999),
        (MIXED[:1] * 12, copula(0.6, 1.5), 0.2),
        (MIXED[1:] * 4, copula(0.7, 8, applies_to="counts"), 0.99),
        ((Cell(Poisson(0.4), one_size(1)), Cell(Poisson(0.1), one_size(3))) * 4, copula(0.9, 4), 0.99),
    ],
)
def test_crowded_nodes_agree_with_even_ones(cells, dependence, level, monkeypatch):
    crowded = joint_distribution(joined(cells, dependence), 1e-6, Shelf()).quantile(1 - level)
    monkeypatch.setattr(factorise, "_SHARP", 0.0)
    even = joint_distribution(joined(cells, dependence), 1e-7, Shelf()).quantile(1 - level)
    assert [type(found.solution.factors) for found in (crowded, even)] == [CrowdedFactor, NormalFactors]
    assert abs(crowded.VaR - even.VaR) <= crowded.VaR_error + even.VaR_error <= 2e-6 * even.VaR
    assert abs(crowded.ES - even.ES) <= crowded.ES_error + even.ES_error <= 2e-6 * even.ES


def test_a_comb_that_every_year_damps_costs_nothing_under_a_rough_rule(monkeypatch):
    """Normal cells have a normal total, though each is narrow enough to count as a tooth."""
    monkeypatch.setattr(solution, "rougher", lambda factors, effort: effort.steps._replace(within=3.0))
    deviations = {"large": 1.0, "small": 0.01}
    cells = [Cell(Fixed(1), normal(8 * own, own), labels={"size": size}) for size, own in deviations.items()] * 16
    model = joined(cells, copula({"by": "size", "within": 0.6, "across": 0.1}))
    found = joint_distribution(model, 1e-6, Shelf()).quantile(0.01)
    each = np.tile(list(deviations.values()), 16)
    total = stats.norm(8 * each.sum(), math.sqrt(each @ as_matrix(model.dependence.correlation, model.cells) @ each))
    ES = total.mean() + total.std() * stats.norm.pdf(stats.norm.isf(0.01)) / 0.01
    assert abs(found.VaR - total.isf(0.01)) <= found.VaR_error <= 1e-6 * found.VaR
    assert abs(found.ES - ES) <= found.ES_error <= 1e-6 * ES


@pytest.mark.parametrize("longer", [2.3, 6.0])
def test_a_longer_step_for_large_groups_is_given_up_if_it_shows(longer, monkeypatch):
    """One group of light tails nearly decides the total, which is then as sharp in its factor as any can be."""
    sizes = {"large": 1.0, "small": 0.01}
    cells = [Cell(Poisson(5), Gamma(1, own), labels={"size": size}) for size, own in sizes.items()] * 16
    model, found = joined(cells, copula({"by": "size", "within": 0.6, "across": 0.1}, 20)), []
    for first in (1.0, longer):
        monkeypatch.setattr(nested, "_LONGER", first)
        found.append(joint_distribution(model, 1e-6, Shelf()).quantile(0.01))
    sure, tried = found
    assert (tried.solution.factors.first_steps(1e-6).within, tried.solution.effort.steps.within) == (longer, 1)
    assert abs(tried.VaR - sure.VaR) <= tried.VaR_error <= 1e-6 * sure.VaR
    assert abs(tried.ES - sure.ES) <= tried.ES_error <= 1e-6 * sure.ES


def test_large_groups_of_heavy_tails_take_fewer_nodes(monkeypatch):
    cells = [cell.model_copy(update={"name": f"{cell.name}{copy}"}) for copy in range(3) for cell in bank()]
    model = joined(cells, copula(NESTED, 4))
    longer = joint_distribution(model, 1e-6, Shelf()).quantile(1e-3)
    monkeypatch.setattr(nested, "_LONGER", 1.0)
    sure = joint_distribution(model, 1e-6, Shelf()).quantile(1e-3)
    nodes = [node_count(found.solution.factors, found.solution.effort) for found in (longer, sure)]
    assert nodes[0] < 0.6 * nodes[1]
    assert (longer.VaR, longer.ES) == pytest.approx((sure.VaR, sure.ES), rel=1e-7)


def test_ES_counts_the_years_in_which_hundreds_of_cells_are_all_huge():
    """The rule leaves out the rarest years, and a tighter tolerance a hundredth as many."""
    model = joined([Cell(Fixed(1), compound.Pareto(1.25, 1))] * 300, gumbel(2))
    tight = compound.risk(model, tolerance=1e-5)
    assert_within(compound.risk(model, tolerance=1e-3), tight.VaR, tight.ES, 1e-3, 1e-5)


@pytest.mark.parametrize(
    ("near", "at", "limit"),
    [
        (copula(1e-9), copula(0), None),
        (copula(1 - 1e-9), copula(1), COMONOTONIC),
        (gumbel(1 + 1e-9), gumbel(1), None),
        (gumbel(1e7), copula(1, 3), COMONOTONIC),
    ],
)
def test_the_ends_of_the_dependence(near, at, limit):
    expected, exactly, close = (compound.risk(joined(MIXED, dependence)) for dependence in (limit, at, near))
    assert (*exactly.VaR, *exactly.ES, *exactly.method) == (*expected.VaR, *expected.ES, *expected.method)
    assert list(close.method) == ["copula_quadrature"]
    assert_within(close, expected.VaR, expected.ES, 1e-6, 1e-7)


@pytest.mark.parametrize("xi", [0.4, 1.2])
def test_a_limited_mean_is_within_its_error(xi):
    """At a correlation of 1e-12 it is that of independent cells."""
    cells, x = (*bank()[:20], Cell(Poisson(0.01), GPD(xi, 1e5))), np.array([3e8, 5e8, 2e9])
    found, exact = (joint_distribution(joined(cells, copula(own)), 1e-6, Shelf()).tail(x) for own in (1e-12, 0))
    errors = found.stop_loss_error + exact.stop_loss_error
    assert (abs(found.limited_mean - exact.limited_mean) <= errors).all()
    assert (errors <= 1e-7 * exact.limited_mean).all()


def test_cells_of_many_losses_count_from_their_floors():
    """Counted from 0, such narrow totals would take thousands of nodes."""
    means = np.geomspace(300, 3000, 12)
    model = joined([Cell(Poisson(1e6), Gamma(1, mean / 1e6)) for mean in means], copula(0.3))
    floors = joint_distribution(model, 1e-5, Shelf()).quantile(0.01).solution.floors
    deviations = means * math.sqrt(2e-6)
    assert ((0.8 * means < floors) & (floors < means - 5 * deviations)).all()


@pytest.mark.parametrize("dependence", [copula(0.3), copula(0.3, 4), copula(NESTED, 4), gumbel(1.3)])
def test_the_bank_takes_one_pass_and_no_lattice(dependence, monkeypatch):
    """Either would cost several times as much, and change no figure."""
    passes, solve = [], Solution.__init__
    monkeypatch.setattr(Solution, "__init__", lambda *arguments: passes.append(solve(*arguments)))
    monkeypatch.delattr(Alone, "lattice")
    found = joint_distribution(joined(bank(), dependence), 1e-6, Shelf()).quantile(1e-3)
    assert (len(passes), found.solution.effort.measured) == (1, False)


def test_groups_that_are_barely_apart_are_one_group():
    cells = bank()[:21]
    flat = compound.risk(joined(cells, copula(0.3)))
    nested = compound.risk(joined(cells, copula(NESTED | {"within": 0.3, "across": 0.3 - 1e-9})))
    assert_within(nested, flat.VaR, flat.ES, 1e-6, flat.VaR_error / flat.VaR)


def test_a_sweep_from_no_correlation_to_the_comonotonic_sum():
    swept = compound.risk(joined(MIXED, copula(0)), parameters={"dependence.correlation": [0, 0.5, 1]})
    assert list(swept.method[:, 0]) == ["inversion", "copula_quadrature", "comonotonic"]
    assert swept.VaR[1] == compound.risk(joined(MIXED, copula(0.5))).VaR


@pytest.mark.parametrize(
    ("path", "values", "moved"),
    [("dependence.correlation", [0.3, 0.301, 0.302], 0), ("corporate_systems.severity.sigma", [1.98, 1.99, 2.0], 1)],
)
def test_a_sweep_reuses_the_cells_that_it_does_not_move(path, values, moved, monkeypatch):
    made = {"curves": 0, "tables": 0}

    def counting(name, function, count):
        def counted(first, *more):
            made[name] += count(first)
            return function(first, *more)

        return counted

    monkeypatch.setattr(shelf, "tabulate", counting("curves", shelf.tabulate, len))
    monkeypatch.setattr(margin, "integrate", counting("tables", margin.integrate, lambda curve: 1))
    model = joined(bank()[:14], copula(0.3))
    swept = compound.risk(model, tolerance=1e-5, parameters={path: values})
    assert made["curves"] == 14 + 2 * moved
    assert made["tables"] <= 14 + 2 * moved or not moved
    # What was kept changes no figure, so a point does not depend on its neighbours in a partition.
    assert swept.VaR[2] == compound.risk(model, tolerance=1e-5, parameters={path: values[2:]}).VaR[0]


@pytest.mark.parametrize("seed", [15, 115])
def test_narrow_cells_that_all_err_alike_are_within_the_estimate(seed):
    """A polynomial swings past 0 and 1 beside a narrow loss. Normal losses under this copula have a normal total."""
    random = np.random.default_rng(seed)
    deviations = 10 ** random.uniform(0, 1.7, random.integers(3, 14))
    rho, shapes = random.uniform(0, 0.7), [{"loc": 60 * own, "scale": own} for own in deviations]
    cells = [Cell(Fixed(1), {"family": "scipy", "name": "norm", "parameters": own, "lower": 0}) for own in shapes]
    found = compound.risk(joined(cells, copula(rho)), [0.5])
    mean, spread = 60 * deviations.sum(), np.sqrt((1 - rho) * deviations @ deviations + rho * deviations.sum() ** 2)
    assert abs(found.VaR[0] - mean) <= found.VaR_error[0]
    assert abs(found.ES[0] - mean - spread * np.sqrt(2 / np.pi)) <= found.ES_error[0]


def _elliptical(name, matrix, locs, scales, **shape):
    """Losses of a law under its own copula, the law of their sum, and what the product gives for it."""
    severities = [
        {"family": "scipy", "name": name, "lower": 0, "parameters": {"loc": loc, "scale": scale, **shape}}
        for loc, scale in zip(locs, scales, strict=True)
    ]
    model = joined([Cell(Fixed(1), own) for own in severities], copula(matrix.tolist(), *shape.values()))
    exact = getattr(stats, name)(loc=locs.sum(), scale=np.sqrt(scales @ matrix @ scales), **shape)
    return exact, compound.distribution(model)._law


def test_a_small_cdf_has_the_error_of_the_sum_that_it_is_taken_from():
    matrix, scales = np.array([[1, 0.38, 0.49], [0.38, 1, 0.39], [0.49, 0.39, 1]]), np.array([1.0, 1.2, 1.4])
    exact, law = _elliptical("t", matrix, 30 * scales, scales, df=12)
    found = law.estimate("cdf", exact.ppf([1e-7]))
    assert abs(found.value - 1e-7) <= found.error < 1e-8


def test_a_small_density_counts_the_alias_of_the_peak():
    scales = np.linspace(1, 2, 10)
    exact, law = _elliptical("norm", 0.72 + 0.28 * np.eye(10), 8 * scales, scales)
    found = law.estimate("pdf", x := exact.ppf([5e-17]))
    assert abs(found.value - exact.pdf(x)) <= found.error
