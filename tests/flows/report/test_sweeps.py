import tracemalloc

import numpy as np
import pytest
import zarr
from pytest import approx

from cluster.running import stages
from flows.config import load
from flows.report import charts

STRESS = {"parameter": "*.frequency.mean", "factors": [2, 1, 1.5]}
SIGMA = {"parameter": "fraud.severity.sigma", "values": [2.4, 1.9]}


@pytest.fixture
def drawn(monkeypatch):
    found, svg_of = [], charts.svg_of
    monkeypatch.setattr(charts, "svg_of", lambda axes: found.append(axes) or svg_of(axes))
    return found


def test_a_grid_has_a_heat_map_and_a_reference_point(reported, drawn):
    mu = {"parameter": "fire.severity.mu", "values": [1, 0]}
    page, cube = reported(sweep={"grid": {"stress": STRESS, "sigma": SIGMA, "mu": mu}}, sensitivities=True)
    VaR = cube.VaR.sel(cell="total", level=0.999)
    expected = VaR.sel(mu=0, stress=[1, 1.5, 2], sigma=[1.9, 2.4]).transpose("sigma", "stress")
    assert np.array_equal(drawn[0].images[0].get_array(), expected)
    assert [tick.get_text() for tick in drawn[0].get_xticklabels()] == ["1", "1.5", "2"]
    spread = page.table("The total over 12 grid points")["VaR"]
    assert [spread["Least"], spread["Median"]] == approx(np.percentile(VaR, [0, 50]), rel=1e-6)

    cells = page.table("Each cell standing alone at 99.9%, where stress = 1, sigma = 1.9, mu = 0")
    assert cells["Total"]["VaR"] == approx(float(VaR.sel(stress=1, sigma=1.9, mu=0)), rel=1e-6)
    assert page.table("The 6 largest")["fraud.severity.sigma"]["Value"] == 1.9


def test_one_dimension_is_a_line(reported, drawn):
    page, cube = reported(sweep={"grid": {"stress": STRESS}})
    ES = cube.ES.sel(cell="total", level=0.999, stress=[1, 1.5, 2])
    assert np.array_equal(drawn[0].lines[1].get_data(), [ES.stress, ES])
    assert page.table("The total at each point")["1.5"]["ES"] == approx(float(ES[1]), rel=1e-6)


def test_draws_give_predictive_figures_and_a_spread(reported):
    draws = {"count": 40, "seed": 1, "parameters": {"fraud.severity.mu": {"family": "normal", "mean": 1, "sd": 0.3}}}
    page, cube = reported(sweep={"draws": draws}, allocate=True, sensitivities=True, group_by=["line"], cdf_points=16)
    total = cube.sel(cell="total", level=0.999)
    assert page.table("The total")["99.9%"]["Predictive VaR"] == approx(float(total.predictive_VaR), rel=1e-6)
    for name in ("VaR", "ES"):
        share = float(total[f"predictive_{name}_sampling_error"] / total[f"predictive_{name}"])
        assert page.table("The total")["99.9%"][f"Sampling error of {name}"] == approx(100 * share, rel=0.05)
    spread = page.table("The total over the draws")["VaR"]
    assert [spread["5%"], spread["95%"]] == approx(np.percentile(total.VaR, [5, 95]), rel=1e-6)
    assert page.table("Contributions")["Total"]["Mean VaR contribution"] == approx(float(total.VaR.mean()), rel=1e-6)
    # The total is nearly proportional to exp(mu), so 0.01 more moves it by 1%.
    mu = page.table("The 6 largest")["fraud.severity.mu"]
    assert mu["Value"] == approx(float(cube.inputs.mean())) and mu["Change in VaR"] == approx(1, abs=0.02)


@pytest.mark.parametrize("means", [[3, -1, 4, 5], [-1, -2]])
def test_a_partial_run_says_so_first(reported, means):
    sweep = {"grid": {"stress": STRESS, "sigma": SIGMA}, "draws": {"samples": {"fire.frequency.mean": means}}}
    with pytest.warns(RuntimeWarning, match="points failed"):
        page, _ = reported(sweep=sweep, cdf_points=8, allocate=True, sensitivities=True, group_by=["line"])
    failed = 6 * sum(mean < 0 for mean in means)
    assert f"This run is partial {failed} of {6 * len(means)} points failed" in page.alert
    assert "must be 0 or more" in page.alert and "INCOMPLETE RUN" in page.source
    assert page.table("The largest relative errors")["not_computed"]["Figures"] == 2 * failed
    if max(means) < 0:
        assert page.table("Each cell")["Total"]["Predictive VaR"] == "n/a"
    else:
        assert "3 draws that were solved, of 4" in page.text


def test_a_million_points_are_never_held_whole(write_config, page_of, cell, tmp_path):
    steps = {"start": 1, "stop": 2, "count": 1000}
    grid = {name: {"parameter": f"a.severity.{name}", "values": steps} for name in ("mu", "sigma")}
    job = load(write_config(cells=[cell("a")], levels=[0.99, 0.999], sweep={"grid": grid}))
    with stages.prepare(job, tmp_path / "s.zarr") as run:  # solving it would take longer than all the other tests
        VaR = zarr.open_array(tmp_path / "s.zarr" / "VaR")
        VaR[:] = np.broadcast_to(np.arange(1, 1e6 + 1).reshape(1000, 1000, 1, 1), VaR.shape)
        run.mark("complete", failed_points=0, missed_points=0)
    tracemalloc.start()
    try:
        page = page_of(tmp_path / "s.zarr")
        assert tracemalloc.get_traced_memory()[1] < job.size.bytes / 3
    finally:
        tracemalloc.stop()
    spread = page.table("The total over 1,000,000 grid points")["VaR"]
    assert [spread["Least"], spread["Median"], spread["Greatest"]] == [1, 500_000.5, 1e6]
    assert "One value of mu in 4 is drawn" in page.text and len(page.source) < 500_000
