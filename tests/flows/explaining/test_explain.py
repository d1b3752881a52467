import itertools
import json

import numpy as np
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import compound
import flows
from compound.results import Estimated
from flows.explaining import api
from flows.explaining.changes import Changes
from flows.explaining.shapley import Design


def cell(name, mean=10, sigma=1.5, **more):
    severity = {"family": "lognormal", "mu": 0, "sigma": sigma}
    return {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": severity, **more}


def VaR(*cells, **more):
    return compound.risk(compound.Portfolio.from_dict({"cells": cells, **more})).VaR[0]


def test_a_mean_and_a_sigma(command):
    old = flows.run({"cells": [cell("a", 100, 2)], "levels": [0.999, 0.9999]}, "old", direct=True, as_of="2026-03-30")
    new = flows.run({"cells": [cell("a", 120, 2.1)], "levels": [0.99, 0.999]}, "new", direct=True, as_of="2026-03-31")
    table = flows.explain(old, new, by="parameter")
    assert table.VaR.to_dict() == approx({"a.frequency.mean": 731.98, "a.severity.sigma": 3016.44}, abs=0.01)
    before, after = (xr.open_zarr(store).sel(cell="total", level=0.999) for store in (old, new))
    assert table.ES.sum() == approx(float(after.ES - before.ES), rel=1e-12)
    assert flows.explain(old, new).index.tolist() == ["a"] and flows.explain(old, old).empty
    status, out, _ = command("explain", old, new, "--by", "parameter")
    assert status == 0 and "3,016.4" in out and "from 2026-03-30 to 2026-03-31" in out
    assert "the same" in command("explain", old, old).out


def test_cells_come_and_go_under_a_factor_that_names_them():
    def factor(variance, *covers):
        return {"model": "common_factors", "factors": [{"name": "f", "variance": variance, "covers": covers}]}

    kept, gone, added = cell("kept"), cell("gone", 20), cell("added", 30)
    old = {"cells": [gone, kept], "dependence": factor(0.1, "kept", "gone")}
    new = {"cells": [kept, added], "dependence": factor(0.5, "kept", "added")}

    def total(made):
        cells = [kept, *[gone] * ("gone" not in made), *[added] * ("added" in made)]
        variance, other = (0.5, added) if "dependence" in made else (0.1, gone)
        return VaR(*cells, dependence=factor(variance, "kept", *[other["name"]] * (other in cells)))

    expected = dict.fromkeys(["gone", "added", "dependence"], 0)
    for order in itertools.permutations(expected):
        for step, name in enumerate(order):
            expected[name] += (total(order[: step + 1]) - total(order[:step])) / 6
    assert flows.explain(old, new).VaR.to_dict() == approx(expected, rel=1e-5)
    assert "dependence.factors.f.variance" in flows.explain(old, new, "parameter").index


def test_one_cell_in_place_of_another():
    table = flows.explain({"cells": [cell("a")]}, {"cells": [cell("b", 20)]})
    a, b, both = VaR(cell("a")), VaR(cell("b", 20)), VaR(cell("a"), cell("b", 20))
    assert table.VaR.to_dict() == approx({"a": (b - both - a) / 2, "b": (both - a + b) / 2}, rel=1e-5)


def test_a_matrix_follows_its_cells():
    def model(names, matrix):
        dependence = {"model": "gaussian_copula", "correlation": matrix}
        return compound.Portfolio.from_dict({"cells": list(map(cell, names)), "dependence": dependence})

    old = model("abc", [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
    changes = Changes(old, model("dba", [[1, 0.5, 0.6], [0.5, 1, 0.2], [0.6, 0.2, 1]]), False)
    assert sorted(map(changes.name, changes.paths)) == ["c", "d"]
    for made, expected in (
        ([], old.dependence.correlation),
        (changes.paths, [[1, 0.2, 0.6], [0.2, 1, 0.5], [0.6, 0.5, 1]]),
    ):
        np.testing.assert_allclose(changes.model(made).dependence.correlation, expected)
    changes = Changes(old, model("dba", [[1, 0.9, -0.9], [0.9, 1, -0.9], [-0.9, -0.9, 1]]), False)
    for made in itertools.combinations(changes.paths, 2):
        assert np.linalg.eigvalsh(changes.model(made).dependence.correlation).min() > 0


def test_parameters_that_cannot_move_alone_share_a_row():
    def config(mean, lower, upper):
        severity = {"family": "exponential", "mean": 5, "lower": lower, "upper": upper}
        return {"cells": [cell("a", mean) | {"severity": severity}]}

    table = flows.explain(config(10, 1, 2), config(11, 3, 4), "parameter")
    assert table.index.tolist() == ["a.severity.lower + a.severity.upper", "a.frequency.mean"]
    assert table.VaR.sum() == approx(VaR(*config(11, 3, 4)["cells"]) - VaR(*config(10, 1, 2)["cells"]))


def test_many_changes_are_sampled_and_still_add_up(monkeypatch):
    old, new = ({"cells": [cell(f"c{j}", 5 + j, 1.5 + rise * j) for j in range(1, 8)]} for rise in (0, 0.05))
    exact = flows.explain(old, new)
    monkeypatch.setattr(api, "_SOLVES", 64)
    sampled = flows.explain(old, new).loc[exact.index]
    assert exact.attrs["exact"] and not sampled.attrs["exact"] and sampled.VaR.sum() == approx(exact.VaR.sum())
    assert (abs(sampled.VaR - exact.VaR) < sampled.VaR_error).all() and sampled.VaR_error.max() < exact.VaR.max() / 4


def test_sampling_errors_cover_the_exact_shares():
    def shares(design, weights):
        subsets = [frozenset(), *design.subsets(), frozenset(range(8))]
        return design.shares({s: Estimated(np.sqrt(1 + weights[list(s)].sum(0)), np.zeros(200)) for s in subsets})

    weights = np.random.default_rng(1).exponential(size=(8, 200))
    exact, sampled = shares(Design(8, 256), weights), shares(Design(8, 112), weights)
    misses = abs(sampled.value - exact.value) / sampled.error
    assert np.mean(misses <= 1) > 0.93 and np.median(misses) > 0.05


def test_another_method_has_its_own_row():
    old, new = {"cells": [cell("a")], "method": "normal"}, {"cells": [cell("a", 11)]}
    table = flows.explain(old, new)
    variance = 10 * np.exp(2 * 1.5**2)
    assert table.VaR["(method)"] == approx(VaR(cell("a")) - stats.norm.ppf(0.999, 10 * np.exp(1.125), variance**0.5))
    assert table.VaR["a"] == approx(VaR(cell("a", 11)) - VaR(cell("a")))


@pytest.mark.parametrize(
    ("keys", "words"), [({"levels": [0.9]}, "share no level"), ({"currency": "USD"}, "in EUR and in USD")]
)
def test_unlike_runs_are_refused(command, tmp_path, keys, words):
    config = {"cells": [cell("a")], "currency": "EUR"}
    for name, data in (("old", config), ("new", config | keys)):
        (tmp_path / f"{name}.json").write_text(json.dumps(data))
    status, _, err = command("explain", "old.json", "new.json")
    assert status == 2 and words in err


def test_another_family_is_one_change_though_its_parameters_have_the_same_names():
    old, new = (
        compound.Portfolio([compound.Cell(compound.Poisson(3), law, "a")])
        for law in (stats.fisk(3), stats.invweibull(4))
    )
    assert flows.explain(old.to_dict(), new.to_dict(), "parameter").index.tolist() == ["a.severity"]
