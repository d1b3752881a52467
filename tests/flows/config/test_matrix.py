"""A dependence in a config: a correlation matrix from a file, names that look like numbers, and the store's copy."""

import json
import re

import numpy as np
import openpyxl
import pytest
import xarray as xr

import compound
from cluster.running import stages
from cluster.work.executor import Executor
from flows.config import load

EXPECTED = ((1, 0.5, -0.2), (0.5, 1, 0.125), (-0.2, 0.125, 1))
SHUFFLED = ",flood,fraud,fire\nfire,0.125,0.5,1\nflood,1,-0.2,0.125\nfraud,-0.2,1,0.5\n"
COPULA = "{model: gaussian_copula, correlation: {file: tables/matrix.csv}}"


@pytest.fixture
def job(tmp_path):
    (tmp_path / "tables").mkdir()

    def read(text="", names=("fraud", "fire", "flood"), dependence=COPULA, more=""):
        (tmp_path / "tables" / "matrix.csv").write_text(text)
        rest = "frequency: {family: poisson, mean: 2}, severity: {family: exponential, mean: 1}"
        cells = "".join(f"- {{name: {name}, labels: {{1.0: {name}}}, {rest}}}\n" for name in names)
        (tmp_path / "model.yaml").write_text(f"dependence: {dependence}\n{more}\ncells:\n{cells}")
        return load(tmp_path / "model.yaml")

    return read


@pytest.mark.parametrize(
    "text",
    [
        SHUFFLED,
        "cell" + SHUFFLED,
        "flood,fraud,fire,cell\n0.125,0.5,1,fire\n1,-0.2,0.125,flood\n-0.2,1,0.5,fraud\n",
        "Correlations\n\n" + SHUFFLED.replace(",", ";").replace(".", ",").upper(),
        ",fraud,fire,flood\nfraud,1\nfire,50%,1\nflood,-20%,12.5%,100%\n",
        ",fraud,fire,flood\nfraud,1,0.5,-0.2\nfire,,1,0.125\nflood,,,1\n",
        "fire,fraud,flood\n1,0.5,0.125\n0.5,1,-0.2\n0.125,-0.2,1\n",
    ],
)
def test_layouts(job, text):
    assert job(text).portfolio.dependence.correlation == EXPECTED


@pytest.mark.parametrize("names", [("007", "1.10", "NO"), ("3", "1", "2"), ("a-1", "a1", "A1")])
def test_names_keep_their_spelling(job, names):
    text = SHUFFLED.replace("fraud", names[0]).replace("fire", names[1]).replace("flood", names[2])
    assert job(text, names).portfolio.dependence.correlation == EXPECTED


def test_a_workbook(job, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes", "none"])
    book.active.append(["more", "none"])
    sheet = book.create_sheet("2024")
    for line in SHUFFLED.splitlines():
        sheet.append([float(field) if field[-1:].isdigit() else field for field in line.split(",")])
    book.save(tmp_path / "book.xlsx")
    for named in ("{file: book.xlsx}", "{file: book.xlsx, sheet: 2024}"):
        found = job(dependence=f"{{model: t_copula, df: 3, correlation: {named}}}")
        assert found.portfolio.dependence.correlation == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHUFFLED.replace(",fire\n", ",fires\n"), "column 'fires': unknown cell 'fires'; did you mean 'fire'?"),
        (SHUFFLED.replace("\nfire", "\nfires"), "row 2: unknown cell 'fires'"),
        (SHUFFLED.replace("\nfire", "\n"), "row 2: needs a cell's name"),
        (SHUFFLED.replace("\nfire", "\nfraud"), "row 4: repeats the cell 'fraud' of row 2"),
        (SHUFFLED.replace(",fire\n", ",fraud\n"), "two columns are headed 'fraud'"),
        (SHUFFLED.replace(",fire\n", ",Fraud\n"), "column 'Fraud': repeats the cell 'fraud' of column 'fraud'"),
        (",fraud,fire\nfraud,1,0\nfire,0,1\n", "there is no column for the cell 'flood'"),
        (SHUFFLED.replace("flood,1,-0.2,0.125\n", ""), "there is no row for the cell 'flood'"),
        ("fire,fraud,flood\n1,0,0\n0,1,0\n", "has 2 rows for 3 cells"),
        (SHUFFLED.replace("0.5", ""), "row 4, column 'fire': needs the correlation of 'fraud' with 'fire'"),
        (SHUFFLED.replace("0.5", "NA", 1), "row 2, column 'fraud': 'NA' is not a finite number"),
        (SHUFFLED.replace("0.5", "inf"), "row 2, column 'fraud': 'inf' is not a finite number"),
        ("flood,fraud,fire\n0.125,0.5,1\n1,-0.2,0.125\n-0.2,1,0.5\n", "rows without names are in the order"),
        (SHUFFLED.replace("0.5", "0.4", 1), "row 'fraud', column 'fire' has 0.5 and its mirror 0.4"),
        (SHUFFLED.replace("flood,1", "flood,2"), "diagonal, but row 'flood', column 'flood' has 2"),
        (SHUFFLED.replace("0.125", "0.95"), "its smallest eigenvalue is -0.16"),
    ],
)
def test_errors_name_the_file_and_the_cell(job, text, message):
    with pytest.raises(compound.ModelError, match=r"matrix\.csv.*" + re.escape(message)):
        job(text)


def test_other_errors_keep_their_place(job):
    with pytest.raises(compound.ModelError, match=r"line 1: dependence.correlation.file: there is no file"):
        job(dependence=COPULA.replace("tables/", ""))
    with pytest.raises(compound.ModelError, match=r"line 5: .*cells\[1\].name"):
        job(SHUFFLED, ("fire", "fire"))


def test_covers_and_labels_keep_their_spelling(job):
    names = ("007", "1.10", "NO")
    each = ["[007, NO]", "1.10", "{1.0: [1.10]}", "{1.0: NO}", "null"]
    listed = ", ".join(f"{{name: {k}.0, variance: 1, weight: 0.2, covers: {covers}}}" for k, covers in enumerate(each))
    factors = job(
        names=names, dependence=f"{{model: common_factors, factors: [{listed}]}}"
    ).portfolio.dependence.factors
    assert [factor.covers for factor in factors] == [
        ("007", "NO"),
        ("1.10",),
        {"1.0": ("1.10",)},
        {"1.0": ("NO",)},
        None,
    ]
    nested = "{model: gaussian_copula, correlation: {by: 1.0, within: 0.3, across: 0.1}}"
    assert job(names=names, dependence=nested).portfolio.dependence.correlation.by == "1.0"


def stored(job, path):
    with stages.prepare(job, str(path), False) as run:
        stages.solve(run, Executor(), lambda done, total: None)
        stages.finalise(run, Executor())
    cube = xr.open_zarr(path)
    config = cube.attrs["config"]
    return cube, json.loads(config) if isinstance(config, str) else config


def test_the_store_holds_the_numbers(job, tmp_path):
    _, config = stored(job(SHUFFLED, more="method: {name: monte_carlo, samples: 20000}"), tmp_path / "out.zarr")
    assert np.array_equal(config["dependence"]["correlation"], EXPECTED)


def test_factors_are_swept_and_stored(job, tmp_path):
    factors = "[{name: a, variance: 0.5, weight: 0.5}, {name: b, variance: 2, weight: 0.5, covers: [fire, flood]}]"
    more = (
        "cdf_points: 16\nallocate: true\nsweep: {grid: {v: {parameter: dependence.factors.1.variance, values: [2, 1]}}}"
    )
    swept = job(dependence=f"{{model: common_factors, factors: {factors}}}", more=more)
    cube, config = stored(swept, tmp_path / "out.zarr")
    assert compound.Portfolio.from_dict({key: config[key] for key in ("cells", "dependence")}) == swept.portfolio
    VaR = cube.VaR.squeeze().transpose("cell", "v")
    assert np.ptp(VaR.sel(cell="fraud").values) < 1e-6 < np.ptp(VaR.sel(cell="fire").values)
    expected = compound.risk(swept.portfolio, [0.999], parameters={"dependence.factors.1.variance": [2, 1]})
    assert VaR.sel(cell="total").values == pytest.approx(expected.VaR[:, 0], rel=1e-6)
    total = cube.sel(cell="total", v=2).squeeze()
    assert total.cdf.values == pytest.approx(compound.distribution(swept.portfolio).cdf(total.loss.values), rel=1e-6)
