import numpy as np
import pytest

import compound
from cluster.job.config import Job

CASES = {
    "recession": {"*.frequency.mean": {"factor": 1.3}, "fraud.severity.sigma": 2.2},
    "base": {},
    "both": {"fire.frequency.mean": 4, "*.frequency.mean": {"factor": 2}},
}


@pytest.fixture
def config(kit):
    return lambda **sweep: {"cells": [kit.cell("fraud"), kit.cell("fire", 3), kit.cell("calm", 1)], "sweep": sweep}


def test_each_case_is_its_own_model(kit, config, tmp_path):
    cube = kit.cube(config(cases=CASES), tmp_path / "s")
    assert cube.VaR.dims == ("case", "cell", "level") and cube.case.values.tolist() == list(CASES)
    models = {"recession": [(13, 2.2), (3.9, 1.5), (1.3, 1.5)], "base": [(10, 1.5), (3, 1.5), (1, 1.5)]}
    for name, cells in (models | {"both": [(20, 1.5), (8, 1.5), (2, 1.5)]}).items():
        model = compound.Portfolio([kit.cell(str(j), *cell) for j, cell in enumerate(cells)])
        expected = [compound.risk(part).VaR[0] for part in (*model.cells, model)]
        np.testing.assert_allclose(cube.VaR.sel(case=name, level=0.999), expected, rtol=2e-6)


def test_cases_cross_a_grid_and_draws(kit, config, tmp_path):
    grid = {"sigma": {"parameter": "fire.severity.sigma", "values": [1, 2]}}
    draws = {"samples": {"fraud.frequency.mean": [5, 10, 15]}}
    cases = {"base": None, "double": {"fraud.frequency.mean": {"factor": 2}}}
    cube = kit.cube(config(cases=cases, grid=grid, draws=draws), tmp_path / "s")
    doubled = kit.cube(config(grid=grid, draws={"samples": {"fraud.frequency.mean": [10, 20, 30]}}), tmp_path / "t")
    assert cube.VaR.dims[:3] == ("sigma", "case", "draw")
    for name in ("VaR", "predictive_VaR"):
        np.testing.assert_allclose(cube[name].sel(case="double"), doubled[name], rtol=2e-6)


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"cases": {}}, "at least one case"),
        ({"cases": {"a": {"fraud.severity.sigm": 2}}}, r"sweep\.cases\.a.*unknown parameter"),
        ({"cases": {"a": {"fraud.severity.sigma": {"factr": 2}}}}, "did you mean 'factor'"),
        ({"cases": {"a": {}, "b": {"fire.severity.sigma": -1}, "c": {}}}, r"sweep\.cases\.b.*sigma must be above 0"),
        ({"cases": {"a": {"*.severity.mu": 1, "fire.severity.mu": 2}}}, "another entry sets too"),
        ({"cases": {"a": {"fire.severity.mu": 2}}, "draws": {"samples": {"fire.severity.mu": [1]}}}, "sets too"),
        ({"cases": {"a": {}}, "grid": {"Case": {"parameter": "fire.severity.mu", "values": [1]}}}, "clashes"),
    ],
)
def test_a_bad_case_is_placed(config, sweep, words):
    with pytest.raises(compound.ModelError, match=words):
        Job.from_dict(config(**sweep))


def test_the_order_of_cases_is_an_input_and_their_name_is_free_without_them(kit, config):
    hashes = {Job.from_dict(config(cases=dict(order(CASES.items())))).config_hash for order in (list, reversed)}
    assert len(hashes) == 2
    assert Job.from_dict({"cells": [kit.cell("a", labels={"case": "x"})]}).labels == ["case"]
