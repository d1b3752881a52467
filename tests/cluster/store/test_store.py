"""What a finished store holds, against separate solves of each model."""

import dataclasses
import itertools
import json
import math

import numpy as np
import pytest
import xarray as xr

import compound
from cluster.running import run as runs
from cluster.store import reader
from cluster.store.plan import make_plan
from compound.solver import Solver

LEVELS = [0.99, 0.999]


def risk(cells, levels=LEVELS, **more):
    return compound.risk(compound.Portfolio.from_dict({"cells": cells, **more}), levels)


@pytest.fixture(scope="module")
def cells(kit):
    return [
        kit.cell("fraud", 20, labels={"line": "retail", "event_type": "crime"}),
        kit.cell("2024", 2, 2.0, labels={"line": "retail", "event_type": "damage"}),
        kit.cell("Zürich", 100, 1.0, labels={"line": "trading", "event_type": "crime"}),
    ]


@pytest.fixture(scope="module")
def bank(kit, cells, tmp_path_factory):
    config = {"cells": cells, "levels": LEVELS, "currency": "EUR", "group_by": ["line", "event_type"]}
    return kit.cube(config | {"allocate": True, "sensitivities": True}, tmp_path_factory.mktemp("bank") / "s")


def test_cells_then_total(bank, cells):
    assert bank.cell.values.tolist() == ["fraud", "2024", "Zürich", "total"]
    assert bank.VaR.coords["line"].values.tolist() == ["retail", "retail", "trading", ""]
    assert "event_type" in bank.coords
    for name, part in [*((cell["name"], [cell]) for cell in cells), ("total", cells)]:
        expected = risk(part)
        for variable in ("VaR", "ES", "VaR_error", "ES_error"):
            np.testing.assert_allclose(bank[variable].sel(cell=name), getattr(expected, variable), rtol=1e-9)
    means = [20 * math.exp(1.5**2 / 2), 2 * math.exp(2), 100 * math.exp(0.5)]
    np.testing.assert_allclose(bank.expected_loss, [*means, sum(means)], rtol=1e-9)


def test_attributes_and_flags(bank):
    assert {name: (bank[name].attrs["units"], bank[name].dims) for name in ("ES", "cdf", "group_VaR")} == {
        "ES": ("EUR", ("cell", "level")),
        "cdf": ("1", ("cell", "point")),
        "group_VaR": ("EUR", ("group", "level")),
    }
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in bank.variables.values())
    meanings = dict(zip(bank.method.flag_values, bank.method.flag_meanings.split(), strict=True))
    assert (meanings[0], {meanings[flag] for flag in bank.method.values.flat}) == ("not_computed", {"inversion"})
    assert (bank.format_version, bank.status, bank.failed_points, bank.missed_points) == (1, "complete", 0, 0)
    assert "numba" in json.loads(bank.versions)
    assert np.datetime64(bank.created.removesuffix("+00:00")) <= np.datetime64("now") + np.timedelta64(1, "s")


def test_each_cell_has_its_own_cdf_grid(bank, cells):
    assert bank.sizes["point"] == 256
    for name, part in [("2024", cells[1:2]), ("total", cells)]:
        grid = bank.sel(cell=name).isel(point=slice(None, None, 15))
        law = compound.distribution(compound.Portfolio.from_dict({"cells": part}))
        np.testing.assert_allclose(grid.cdf, law.cdf(grid.loss.values), atol=1e-6)


def test_groups_stand_alone(bank, cells):
    members = {"line=retail": [0, 1], "line=trading": [2], "event_type=crime": [0, 2], "event_type=damage": [1]}
    assert bank.group.values.tolist() == list(members)
    for name, positions in members.items():
        expected = risk([cells[j] for j in positions])
        np.testing.assert_allclose(bank.group_VaR.sel(group=name), expected.VaR, rtol=1e-9)
        np.testing.assert_allclose(bank.group_ES_error.sel(group=name), expected.ES_error, rtol=1e-9)


@pytest.mark.parametrize("measure", ["VaR", "ES"])
def test_contributions_add_up_and_equal_the_derivatives_in_mu(bank, measure):
    shares, total = bank[f"{measure}_contribution"], bank[measure].sel(cell="total")
    assert (shares.sel(cell="total") == total).all()
    np.testing.assert_allclose(shares[:-1].sum("cell", skipna=False), total, rtol=1e-5)
    slopes = bank[f"{measure}_sensitivity"].sel(parameter=[f"{name}.severity.mu" for name in bank.cell.values[:-1]])
    np.testing.assert_allclose(slopes, shares[:-1], rtol=1e-4)
    assert (
        bank[f"{measure}_contribution_error"].notnull().all() and bank[f"{measure}_sensitivity_error"].notnull().all()
    )


def test_a_grid_crossed_with_draws_and_factors_on_top(kit, tmp_path):
    grid = {
        "sigma": {"parameter": "a.severity.sigma", "values": {"start": 1.1, "stop": 1.3, "count": 3}},
        "stress": {"parameter": "*.frequency.mean", "factors": [1, 2]},
    }
    draws = {"count": 2, "parameters": {"a.frequency.mean": {"family": "uniform", "low": 5, "high": 9}}}
    cells = [kit.cell("a", labels={"line": "x"}), kit.cell("b", 4, labels={"line": "y"})]
    config = {"cells": cells, "sweep": {"grid": grid, "draws": draws}, "group_by": ["line"], "allocate": True}
    cube = kit.cube(config | {"cdf_points": 8, "sensitivities": True}, tmp_path / "s")
    assert cube.VaR.dims == ("sigma", "stress", "draw", "cell", "level")
    assert cube.predictive_ES.dims == ("sigma", "stress", "cell", "level")
    assert (cube.inputs.dims, cube.loss.dims[-2:]) == (("draw", "input"), ("cell", "point"))
    for sigma, stress, draw in itertools.product([1.1, 1.2, 1.3], [1, 2], [0, 1]):
        point = cube.sel(sigma=sigma, stress=stress, draw=draw, level=0.999)
        a, b = kit.cell("a", stress * point.inputs.item(), sigma), kit.cell("b", 4 * stress)
        expected = [risk(part, [0.999]).VaR[0] for part in ([a], [b], [a, b])]
        np.testing.assert_allclose(point.VaR, expected, rtol=1e-6)
        np.testing.assert_allclose(point.group_VaR, expected[:2], rtol=1e-6)
        assert point.VaR_contribution[:2].sum() == pytest.approx(expected[2], rel=1e-5)
        assert (point.VaR_contribution_error[:2] <= 1e-5 * expected[2]).all()  # which holds the gap before scaling
        slope = point.ES_sensitivity.sel(parameter="b.severity.mu").item()
        assert slope == pytest.approx(point.ES_contribution.sel(cell="b").item(), rel=1e-4)


@pytest.mark.parametrize(
    "dependence",
    [{"model": "common_factor", "variance": 0.1}, {"model": "gaussian_copula", "correlation": 0.1}],
    ids=["factor", "copula"],
)
def test_the_dependence_can_be_swept(kit, tmp_path, dependence):
    cells, key = [kit.cell("a"), kit.cell("b", 3)], list(dependence)[1]
    sweep = {"grid": {"strength": {"parameter": f"dependence.{key}", "values": [0.2, 0.5]}}}
    point = kit.cube({"cells": cells, "dependence": dependence, "sweep": sweep}, tmp_path / "s").sel(strength=0.5)
    for name, part in [("a", cells[:1]), ("total", cells)]:
        expected = risk(part, [0.999], dependence=dependence | {key: 0.5})
        np.testing.assert_allclose(point.VaR.sel(cell=name), expected.VaR, rtol=1e-6)


def test_any_partitioning_gives_the_same_cube(kit, swept, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "make_plan", lambda job: dataclasses.replace(make_plan(job), sides=(1, 701), cell_rows=3))
    cube = kit.cube(kit.sweep(), tmp_path / "s")
    predictive = [name for name in cube if name.startswith("predictive")]
    xr.testing.assert_equal(cube.drop_vars(predictive), swept.drop_vars(predictive))
    xr.testing.assert_allclose(cube.predictive_VaR, swept.predictive_VaR, rtol=1e-12)


def test_an_untouched_cell_is_solved_once_and_a_lone_cell_serves_as_its_total(kit, tmp_path, monkeypatch):
    sets, figures = {}, Solver.figures

    def counted(self, batch, levels):
        names = "+".join(cell.name for cell in batch.base.cells)
        sets[names] = sets.get(names, 0) + batch.size
        return figures(self, batch, levels)

    monkeypatch.setattr(Solver, "figures", counted)
    assert kit.cube(kit.sweep(), tmp_path / "two").VaR.notnull().all()
    assert sets == {"fraud": 16_400, "fire": 1, "fraud+fire": 16_400}
    cube = kit.cube(kit.sweep(50) | {"cells": [kit.cell("fraud")]}, tmp_path / "one")
    assert sets["fraud"] == 16_500
    assert (cube.VaR.sel(cell="total") == cube.VaR.sel(cell="fraud")).all()


def test_an_invalid_draw_costs_only_its_point(kit, tmp_path):
    sweep = {"draws": {"count": 4000, "parameters": {"a.severity.sigma": {"family": "normal", "mean": 1, "sd": 0.4}}}}
    config = {"cells": [kit.cell("a"), kit.cell("b")], "sweep": sweep, "allocate": True}
    outcome = kit.run(config, tmp_path / "s")
    cube = kit.open(outcome.store)
    invalid = np.flatnonzero(cube.inputs.values <= 0)
    assert (outcome.status, cube.status) == ("partial", "partial")
    assert outcome.failed == cube.failed_points == len(invalid) > 5
    for lost in (cube.VaR.sel(cell="a"), cube.expected_loss.sel(cell="total"), cube.ES_contribution.sel(cell="b")):
        assert np.flatnonzero(lost.isnull()).tolist() == invalid.tolist()
    assert ((cube.method == 0) == cube.VaR.isnull()).all()
    assert cube.VaR.sel(cell="b").notnull().all() and cube.predictive_VaR.notnull().all()
    failures = reader.read_failures(outcome.store)
    assert [failure.point["draw"] for failure in failures] == invalid.tolist()
    assert all(failure.name == "a" and "sigma: must be above 0" in failure.reason for failure in failures)
    assert reader.read_failures(outcome.store, limit=3) == failures[:3]
    assert kit.run(config, outcome.store) == outcome


def test_a_set_that_makes_the_solver_raise_costs_only_its_point(kit, tmp_path, monkeypatch):
    figures = Solver.figures

    def fragile(self, batch, levels):
        if any(0.5 in values for values in batch.columns.values()):
            raise np.linalg.LinAlgError("singular")
        return figures(self, batch, levels)

    monkeypatch.setattr(Solver, "figures", fragile)
    sweep = {"grid": {"mu": {"parameter": "severity.mu", "start": 0, "stop": 1, "count": 11}}}
    cube = kit.cube({"cells": [kit.cell("a")], "sweep": sweep}, tmp_path / "s")
    assert cube.mu[cube.VaR.isnull().any(["cell", "level"])].values.tolist() == [0.5]
    assert reader.read_failures(tmp_path / "s") == [({"mu": 5}, "a", "no VaR: singular")]


def test_a_missed_tolerance_is_counted(kit, tmp_path):
    outcome = kit.run({"cells": [kit.cell("a"), kit.cell("b")], "tolerance": 1e-15, "cdf_points": 0}, tmp_path / "s")
    assert (outcome.status, outcome.failed, outcome.missed) == ("complete", 0, 1)


@pytest.mark.parametrize(("points", "missed"), [(0, 0), (16, 1)])
def test_a_cdf_too_rough_to_read_is_counted_as_a_miss(kit, tmp_path, points, missed):
    """The step is fine beside the VaR, but most years' totals are only a few steps."""
    config = {"cells": [kit.cell("a", 3, 2.5)], "method": {"name": "fft", "step": 0.5}, "tolerance": 1e-3}
    assert kit.run(config | {"cdf_points": points}, tmp_path / "s").missed == missed


@pytest.mark.parametrize("count", [5, 100_001])
def test_the_stored_config_is_enough_to_run_samples_again(kit, tmp_path, count):
    samples = {"severity.mu": np.linspace(0, 1, count)}
    cube = kit.cube({"cells": [kit.cell("a")], "sweep": {"draws": {"samples": samples}}}, tmp_path / "s")
    np.testing.assert_allclose(cube.VaR[:, 0, 0], cube.VaR[0, 0, 0].item() * np.exp(samples["severity.mu"]), rtol=2e-6)
    config = json.loads(cube.config)
    if count > 5:
        config["sweep"]["draws"] = {"samples": reader.read_draws(config["sweep"]["draws"]["file"])}
    assert kit.run(config, tmp_path / "s").status == "complete"  # other inputs would be refused
