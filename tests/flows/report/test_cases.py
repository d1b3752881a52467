import json

import pytest
from pytest import approx

CASES = {"<b>slump</b>": {"*.frequency.mean": {"factor": 1.3}}, "base": {}}
GRID = {"sigma": {"parameter": "fire.severity.sigma", "values": [1, 1.5]}}
DRAWS = {"samples": {"fire.severity.mu": [0, 0.1]}}


@pytest.mark.parametrize("more", [{}, {"grid": GRID, "draws": DRAWS}])
def test_cases_stand_side_by_side(reported, command, more):
    reported("earlier.zarr", sweep={"cases": {"base": {}}, **more})
    page, cube = reported(sweep={"cases": CASES, **more}, sensitivities=not more)
    key, caption = ("predictive_VaR", "Predictive VaR") if more else ("VaR", "VaR")
    slump, base = cube[key].sel(cell="total", level=0.999, **({"sigma": 1.5} if more else {})).values
    table = page.table(f"{caption} in each case")
    assert [table["Total"][name] for name in CASES] == approx([slump, base], rel=1e-6)
    assert table["Change from base"]["<b>slump</b>"] == approx(100 * (slump / base - 1), abs=0.06)
    assert "case = base" in page.text and "Previous" in page.texts["th"] and "b" not in page.texts

    status, out, _ = command("show", "runs/s.zarr")
    assert status == 0 and f"{slump:,.3f}" in out and ("change from base" in out) == (not more)
    assert json.loads(command("show", "runs/s.zarr", "--format", "json").out)["cells"][0]["case"] == "<b>slump</b>"
