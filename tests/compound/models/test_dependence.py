"""How a dependence is spelt: what is refused, and what survives copies, sweeps and selections."""

import json
import re

import numpy as np
import pytest
from scipy import optimize

from compound import ModelError, Portfolio
from compound.flat.batch import Batch
from compound.models.correlation import as_matrix, nearest_valid
from compound.models.dependence import loadings
from compound.models.parameters import parameters_of
from compound.models.portfolio import select_cells

POISSON = {"family": "poisson", "mean": 2}
SPREAD = {"family": "negative_binomial", "r": 2, "p": 0.5}
MATRIX = [[1, 0.5, 0.2, 0], [0.5, 1, 0.1, -0.3], [0.2, 0.1, 1, 0.4], [0, -0.3, 0.4, 1]]


def portfolio(dependence, lines="xxyy", last=POISSON):
    cells = [
        {
            "name": "abcdefg"[j],
            "labels": {"line": line, "side": "lr"[j % 2]} if line != "-" else {},
            "frequency": last if j == len(lines) - 1 else POISSON,
            "severity": {"family": "exponential", "mean": 1},
        }
        for j, line in enumerate(lines)
    ]
    return Portfolio.from_dict({"cells": cells, "dependence": dependence})


def gaussian(correlation, **more):
    return {"model": "gaussian_copula", "correlation": correlation, **more}


def nested(within=0.5, across=0.1, by="line"):
    return gaussian({"by": by, "within": within, "across": across})


def factors(*each):
    return {
        "model": "common_factors",
        "factors": [{"name": f"z{k}", "variance": 1, **own} for k, own in enumerate(each)],
    }


TWO = factors({"weight": 0.6}, {"weight": 0.4, "family": "lognormal", "covers": {"line": "x"}})


@pytest.mark.parametrize(
    ("dependence", "message"),
    [
        (gaussian(1.2), "dependence.correlation: must be from -1 to 1"),
        (gaussian(-0.4), "must be at least -0.333333"),
        (gaussian("high"), "dependence.correlation: must be a number"),
        (gaussian([]), "must be one number or a square matrix"),
        (gaussian([[1, 0], [0]]), "must be one number or a square matrix"),
        (gaussian([0.3, 0.2]), "dependence.correlation[0]: must be a list"),
        (gaussian([[1, 0], [0, 1]]), "must have a row for each of the 4 cells"),
        (gaussian([[1, 0.2], [0.3, 1]]), "row 1, column 2 has 0.2 and its mirror 0.3"),
        (gaussian([[1, 0], [0, 0.9]]), "diagonal, but row 2, column 2 has 0.9"),
        (gaussian([[1, 30], [30, 1]]), "from -1 to 1, but row 1, column 2 has 30"),
        (gaussian([[1, "nan"], [0, 1]]), "dependence.correlation[0][1]: must be a finite number"),
        (gaussian({"file": "matrix.csv"}), "only a config can name a file"),
        (gaussian(0.3, applies_to="count"), "dependence.applies_to: must be 'losses' or 'counts'"),
        (nested(within=1.5), "dependence.correlation.within: must be from -1 to 1"),
        (nested(by="lines"), "dependence.correlation.by: unknown label 'lines'; did you mean 'line'?"),
        (gaussian({"by": "line", "within": 0.3}), "dependence.correlation.across: is required"),
        (nested(0, 0.9), "smallest eigenvalue must be 0 or more, not -0.8"),
        ({"model": "gumbel_copula", "theta": 0.9}, "dependence.theta: must be 1 or more"),
        (factors(), "dependence.factors: must hold at least one factor"),
        (factors({"weight": 0.1}, {"name": "z0", "weight": 0.1}), "must differ in name"),
        (factors({"variance": -1}), "dependence.factors[0].variance: must be 0 or more"),
        (factors({"weight": 1.1}), "dependence.factors[0].weight: must be from 0 to 1"),
        (factors({"weight": 0.7}, {"weight": 0.4, "covers": "c"}), "cover cell 'c' must sum to at most 1, not 1.1"),
        (factors({"covers": ["a", "e"]}), "dependence.factors[0].covers[1]: unknown cell 'e'"),
        (factors({"covers": []}), "covers: must not be empty"),
        (factors({"covers": {}}), "covers: must not be empty"),
        (factors({"covers": {"lne": "x"}}), "covers.lne: unknown label 'lne'"),
        (factors({"covers": {"line": ["x", "z"]}}), "covers.line: unknown value of line 'z'"),
    ],
)
def test_refusals(dependence, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        portfolio(dependence)


def test_labels_that_cells_lack_or_never_combine():
    with pytest.raises(ModelError, match=r"cell 'b'.*which this cell lacks"):
        portfolio(nested(), "x-y")
    with pytest.raises(ModelError, match="matches no cell"):
        portfolio(factors({"covers": {"line": "x", "side": "r"}}), "xy")


def test_which_counts_a_factor_can_multiply():
    single = {"model": "common_factor", "variance": 1}
    portfolio(single, last=SPREAD)
    portfolio(factors({"covers": ["a"]}), last={"family": "fixed", "n": 1})
    for dependence, last in [(single, {**SPREAD, "p0": 0.1}), (TWO, SPREAD), (TWO, {**POISSON, "min_count": 1})]:
        with pytest.raises(ModelError, match=r"cell 'd', cells\[3\].frequency: must be a plain Poisson"):
            portfolio(dependence, last=last)


def test_an_indefinite_matrix_is_told_how_far_the_nearest_valid_one_is():
    matrix = np.array([[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]])

    def of(angles):
        a, b, c = angles
        rows = np.array(
            [[1, 0, 0], [np.cos(a), np.sin(a), 0], [np.cos(b), np.sin(b) * np.cos(c), np.sin(b) * np.sin(c)]]
        )
        return rows @ rows.T

    best = optimize.minimize(lambda angles: ((of(angles) - matrix) ** 2).sum(), [1, 1, 2], tol=1e-12)
    assert nearest_valid(matrix) == pytest.approx(of(best.x), abs=1e-3)
    least, distance = (1.5 - np.sqrt(0.25 + 8 * 0.81)) / 2, np.sqrt(best.fun)
    with pytest.raises(ModelError, match=rf"smallest eigenvalue is {least:.3g}\. .* is {distance:.3g} away"):
        portfolio(gaussian(matrix), "xyz")


@pytest.mark.parametrize("lines", ["xxyy", "xxxyz", "xyz", "xxx", "xxyyzzw"])
def test_nested_correlations_are_valid_where_their_matrix_is(lines):
    within, across = np.random.default_rng(0).uniform(-1, 1, (2, 300))
    paths = {"dependence.correlation.within": within, "dependence.correlation.across": across}
    same = np.equal.outer(list(lines), list(lines))
    matrices = np.where(np.eye(len(lines), dtype=bool), 1, np.where(same, within[:, None, None], across[:, None, None]))
    expected = np.linalg.eigvalsh(matrices)[:, 0] > 0
    batch = Batch.of(portfolio(nested(), lines), paths)
    assert batch.valid.tolist() == expected.tolist()
    assert "semi-definite" in str(batch.reason(int(np.argmin(expected))))


def test_covers():
    each = [None, "b", ["d", "a"], {"line": "y"}, {"line": ["x", "y"], "side": "r"}]
    model = portfolio(factors(*({"weight": 0.25, "covers": covers} for covers in each)))
    expected = [[1, 1, 1, 1], [0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 1, 1], [0, 1, 0, 1]]
    assert (4 * loadings(model.dependence, model.cells).T).tolist() == expected


@pytest.mark.parametrize(
    ("dependence", "paths"),
    [
        (nested(), ["correlation.within", "correlation.across"]),
        (gaussian(MATRIX, applies_to="counts"), []),
        ({"model": "t_copula", "df": 4, "correlation": 0.3, "applies_to": "losses"}, ["correlation", "df"]),
        ({"model": "gumbel_copula", "theta": 2, "applies_to": "counts"}, ["theta"]),
        (TWO, ["factors.0.variance", "factors.0.weight", "factors.1.variance", "factors.1.weight"]),
    ],
)
def test_round_trips_and_parameters(dependence, paths):
    model = portfolio(dependence)
    assert Portfolio.from_dict(json.loads(json.dumps(model.to_dict()))) == model
    known = {path: own.value for path, own in parameters_of(model).items() if own.cell is None}
    assert list(known) == [f"dependence.{path}" for path in paths]
    for path, value in known.items():
        batch = Batch.of(model, {path: [0.9 * value, -2, np.nan]})
        assert batch.valid.tolist() == [True, False, False]
        assert parameters_of(batch.model(0))[path].value == 0.9 * value
        assert batch.model(0).dependence.to_dict().keys() == model.dependence.to_dict().keys()
        assert batch.reason(1).place[0] == "dependence"


def test_a_sweep_cannot_take_weights_over_one():
    batch = Batch.of(portfolio(TWO), {"dependence.factors.0.weight": [0.6, 0.61]})
    assert batch.valid.tolist() == [True, False]
    assert "must sum to at most 1, not 1.01" in str(batch.reason(1))


@pytest.mark.parametrize("dependence", [nested(), gaussian(MATRIX), gaussian(0.3)])
def test_some_cells_keep_their_correlations(dependence):
    model, chosen = portfolio(dependence), [3, 0, 1]
    part, whole = select_cells(model, chosen), as_matrix(model.dependence.correlation, model.cells)
    assert (as_matrix(part.dependence.correlation, part.cells) == whole[np.ix_(chosen, chosen)]).all()
    assert select_cells(model, [2]).dependence is None


def test_one_cell_keeps_its_factors_even_in_a_sweep_that_names_other_cells():
    model = portfolio(factors({"weight": 0.6}, {"weight": 0.4, "covers": ["a", "b"]}))
    batch = Batch.of(model, {"dependence.factors.1.weight": [0.1, 0.2]})
    for position, expected in [(1, [[0.6, 0.2]]), (3, [[0.6, 0]])]:
        alone = batch.select([position]).model(1)
        assert loadings(alone.dependence, alone.cells).tolist() == expected
