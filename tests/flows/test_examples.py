"""Every config that is shipped runs, the sweeps at a reduced size."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import compound
import flows
from flows.config import load

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
DANISH = ROOT.parent / "shared" / "data" / "danish-fire.csv"


@pytest.fixture
def cube_of(tmp_path):
    def run(config):
        cube = xr.open_zarr(flows.run(config, tmp_path / "s.zarr", direct=True)).load()
        assert cube.status == "complete" and np.isfinite(cube.ES).all() and (cube.VaR <= cube.ES).all()
        return cube

    return run


def test_every_config_has_a_test():
    source = Path(__file__).read_text()
    assert [path.name for path in CONFIGS.iterdir() if f'"{path.name}"' not in source] == []


def test_the_first_config(cube_of):
    means = [400 * np.exp(8 + 1.5**2 / 2), 12 * np.exp(11 + 1.8**2 / 2), 5 * 200000 / 0.5]
    np.testing.assert_allclose(cube_of(CONFIGS / "first.yaml").expected_loss, [*means, sum(means)])


def test_the_bank_under_a_copula(tmp_path, configured, client):
    """Through Prefect and Dask. The figures at 0.35 are those of tests/data/dependence.json."""
    cube = xr.open_zarr(flows.run(CONFIGS / "bank-copula.yaml", tmp_path / "s.zarr", client)).load().sel(level=0.999)
    total, cells = cube.sel(cell="total"), cube.drop_sel(cell="total")
    assert cube.status == "complete" and (total.VaR.diff("within") > 0).all()
    assert [total.VaR.sel(within=0.35), total.ES.sel(within=0.35)] == pytest.approx([1546538506, 3050451427], rel=1e-6)
    # Each error counts the whole gap between the contributions' sum and the total.
    assert (cells.ES_contribution_error < 1e-4 * total.ES).all() and (cells.ES_contribution < cells.ES).all()


def test_the_bank(cube_of):
    cube = cube_of(CONFIGS / "bank.yaml")
    cells = load(CONFIGS / "bank.yaml").portfolio.cells
    assert len({(cell.labels["business_line"], cell.labels["event_type"]) for cell in cells}) == 56
    assert (len(set(cube.business_line.values[:-1])), len(set(cube.event_type.values[:-1]))) == (8, 7)
    means = [cell.frequency.mean for cell in cells]
    assert (min(means), max(means)) == (0.3, 5000)
    by_fft = compound.risk(compound.Portfolio(cells), [0.999], "fft", step=2000, discretisation="mean_preserving")
    assert cube.VaR.sel(cell="total", level=0.999).item() == pytest.approx(by_fft.VaR[0], rel=1e-5)


def test_halperins_example(cube_of):
    rows = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
    (reference,) = (row for row in rows if row["name"] == "halperin-section-6")
    total = cube_of(CONFIGS / "halperin.yaml").sel(cell="total", level=0.999)
    assert [total.VaR.item(), total.ES.item()] == pytest.approx([reference["VaR"], reference["ES"]], rel=1e-6)


def test_the_danish_model(cube_of):
    by_panjer = compound.risk(load(CONFIGS / "danish-fire.yaml").portfolio, [0.995], "panjer", step=0.1)
    cube = cube_of(CONFIGS / "danish-fire.yaml")
    assert cube.VaR.sel(cell="total", level=0.995).item() == pytest.approx(by_panjer.VaR[0], rel=5e-4)


@pytest.mark.skipif(not DANISH.exists(), reason="the Danish losses are not shipped")
def test_the_danish_body_is_the_maximum_likelihood_fit():
    losses = np.loadtxt(DANISH, delimiter=",", skiprows=1, usecols=1)
    severity = load(CONFIGS / "danish-fire.yaml").portfolio.cells[0].severity
    logs = np.log(losses[losses <= 10])

    def deviance(parameters):
        normal = stats.norm(*parameters)
        return len(logs) * np.log(normal.cdf(np.log(10)) - normal.cdf(0)) - normal.logpdf(logs).sum()

    best = optimize.minimize(deviance, [0, 1], method="Nelder-Mead", options={"xatol": 1e-8})
    assert [severity.body.mu, severity.body.sigma] == pytest.approx(best.x, abs=1e-5)
    assert severity.tail_weight == pytest.approx(np.mean(losses > 10))


def test_the_million_points(cube_of):
    job = load(CONFIGS / "million.yaml")
    assert job.size.points == 1_000_000
    config = job.to_dict()
    for axis in config["sweep"]["grid"].values():
        axis["values"]["count"] = 10
    corner = compound.risk(compound.Cell(compound.Poisson(1000), compound.Lognormal(10, 3)))
    VaR = cube_of(config).VaR.sel(cell="total", level=0.999)
    assert VaR.sel(frequency=1000, sigma=3).item() == pytest.approx(corner.VaR[0], rel=1e-6)
    assert (VaR.diff("frequency") > 0).all() and (VaR.diff("sigma") > 0).all()


def test_the_bank_with_draws(cube_of):
    job = load(CONFIGS / "bank-draws.yaml")
    assert "bank-cells.csv" in (CONFIGS / "bank-draws.yaml").read_text()
    assert job.portfolio.to_dict() == load(CONFIGS / "bank.yaml").portfolio.to_dict()
    assert job.size.points == 10_000
    config = job.to_dict()
    config["sweep"]["draws"]["count"] = 20
    total = cube_of(config).sel(cell="total")
    assert total.VaR.min() < total.predictive_VaR.item() < total.VaR.max()


def test_the_insured_portfolio(cube_of):
    cube = cube_of(CONFIGS / "insured.yaml")
    assert cube.gross_VaR.sel(cell="total", level=0.999).item() == pytest.approx(360_866_311, rel=1e-6)
    np.testing.assert_allclose(cube.VaR_contribution[:-1].sum("cell"), cube.VaR.sel(cell="total"), rtol=1e-5)
    # The parts are made to add up, and the gap that this closes is in each one's error.
    assert (cube.VaR_contribution_error[:-1] <= 1e-3 * cube.VaR.sel(cell="total")).all()
    assert cube.group.values.tolist() == ["business_line=retail", "business_line=markets"]
    assert (cube.VaR_sensitivity.sel(parameter="rogue_trading.per_loss.net_of.0.limit") < 0).all()


@pytest.mark.filterwarnings("error::compound.errors.ModelWarning")
def test_the_workshop(cube_of):
    cube = cube_of(CONFIGS / "workshop.yaml")
    cyber = load(CONFIGS / "workshop.yaml").portfolio.cells[2]
    rates = cyber.frequency.mean * stats.norm.sf(np.log([10, 100, 500]), cyber.severity.mu, cyber.severity.sigma)
    assert 1 / rates == pytest.approx([2, 20, 250])
    assert (cube.VaR_sensitivity.sel(parameter="cyber.scenarios.2.loss") > 0).all()


def test_the_reinsurance_programme(cube_of):
    cube = cube_of(CONFIGS / "reinsurance.yaml")
    total, model = cube.sel(cell="total", level=0.995), load(CONFIGS / "reinsurance.yaml").portfolio
    simulated = compound.risk(model, [0.995], "monte_carlo", samples=200_000, confidence=0.999)
    assert abs(total.VaR - simulated.VaR[0]) < simulated.VaR_error[0] < 0.2 * total.VaR < total.gross_VaR - total.VaR
    saved = total.gross_expected_loss - total.expected_loss
    assert saved.item() == pytest.approx(cube.expected_recovery.sel(policy="total").item(), rel=1e-6)
    assert cube.missed_points == 0
