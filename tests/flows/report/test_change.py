import pytest
import zarr
from pytest import approx

import flows
from flows.config import load
from flows.running.stages import Stages

CHANGE = "Change since the previous run"


@pytest.fixture
def stored(write_config, tmp_path):
    return lambda store, **keys: flows.run(write_config(cdf_points=0, **keys), tmp_path / "runs" / store, direct=True)


def test_the_change_is_from_the_last_complete_run_of_the_name(stored, page_of, cell, write_config, tmp_path):
    doubled = {"family": "exponential", "mean": 2}
    first = stored("z.zarr", cells=[cell("a", 1)])
    stored("y.zarr", cells=[cell("a", 10, doubled | {"mean": 1}), cell("b"), cell("gone", 1)], levels=[0.99, 0.999])
    stored("other.zarr", name="other")
    with Stages(load(write_config()), tmp_path / "runs" / "unfinished.zarr", direct=True) as stages:
        stages.plan()
    zarr.create_group(tmp_path / "runs" / "foreign.zarr")
    now = stored("x.zarr", cells=[cell("a", 10, doubled), cell("b"), cell("added", 2)])
    stored("later.zarr")

    page = page_of(now)
    assert "The previous run is y.zarr" in page.text
    cells = page.table("The cells whose own VaR moved")
    assert {name: row["Relative"] for name, row in cells.items()} == {"a": 100, "added": "new", "gone": "removed"}
    assert cells["gone"]["Change"] == approx(-cells["gone"]["Previous"])
    inputs = page.table("Inputs that changed")
    assert list(inputs) == ["a.severity.mean", "added", "gone"] and inputs["a.severity.mean"]["Now"] == 2
    assert CHANGE not in page_of(first).sections


def test_changes_of_policies_and_scenarios_are_listed_term_by_term(stored, page_of, cell):
    def model(limit, loss):
        scenarios = [{"loss": 10, "once_in": 2}, {"loss": loss, "once_in": 20}]
        cells = [cell("a", 5, {"family": "lognormal"}, scenarios=scenarios)]
        return {"cells": cells, "policies": [{"name": "cover", "attachment": 20, "limit": limit, "share": 0.5}]}

    stored("1.zarr", **model(100, 80))
    inputs = page_of(stored("2.zarr", **model(150, 90))).table("Inputs that changed")
    changed = {name: (row["Previous"], row["Now"]) for name, row in inputs.items()}
    assert changed == {"policies.cover.limit": (100, 150), "a.scenarios.1.loss": (80, 90)}


def test_noise_is_not_called_a_change(stored, page_of):
    stored("1.zarr", method="fft")
    page = page_of(stored("2.zarr"))
    assert [row[4] for rows in page.tables.values() for row in rows if row[0] == "VaR at 99.9%"][:1] == ["within error"]
    assert page.table("Inputs that changed")["method"]["Now"] == "auto"


def grid(*factors):
    return {"grid": {"stress": {"parameter": "*.frequency.mean", "factors": factors}}}


@pytest.mark.parametrize(
    ("before", "now", "words"),
    [
        ({"currency": "USD"}, {"currency": "EUR"}, "its currency differs"),
        ({"levels": [0.99]}, {}, "none of these levels"),
        ({"sweep": {"draws": {"samples": {"fire.frequency.mean": [1, 2]}}}}, {}, "only one of the two has draws"),
        ({}, {"sweep": grid(1, 2)}, "its grid differs"),
        ({"sweep": grid(2, 3)}, {"sweep": grid(1, 2)}, "lacks this run's reference point"),
    ],
)
def test_unlike_runs_are_not_compared(stored, page_of, before, now, words):
    stored("1.zarr", **before)
    page = page_of(stored("2.zarr", **now))
    assert words in page.text and "Previous" not in page.texts["th"]


def test_grids_are_compared_at_one_point(stored, page_of):
    stored("1.zarr", sweep=grid(1, 2))
    page = page_of(stored("2.zarr", sweep=grid(2, 3)))
    assert page.table("The total, where stress = 2")["VaR at 99.9%"]["Relative"] in ("unchanged", "within error")


def test_a_damaged_previous_run_does_not_stop_the_report(stored, page_of, tmp_path):
    stored("1.zarr")
    for chunk in (tmp_path / "runs" / "1.zarr" / "VaR").glob("c*"):
        chunk.write_bytes(chunk.read_bytes()[:-1])
    page = page_of(stored("2.zarr"))
    assert "Earlier runs could not be read" in page.text and "Capital by cell" in page.sections


def test_the_history_is_drawn_and_the_change_is_split(stored, page_of, cell):
    severity = {"family": "lognormal", "mu": 0, "sigma": 2.1}
    now = stored("1.zarr", cells=[cell("a", 120, severity)], as_of="2026-03-31")
    stored("2.zarr", cells=[cell("a", 100)], as_of="2026-03-30")
    stored("3.zarr", cells=[cell("a", 90)], as_of="2026-03-27")
    page = page_of(now)
    assert "As of 2026-03-31" in page.text and "in 3 runs, as of 2026-03-27 to 2026-03-31" in page.text
    moved = page.table("What moved the total")
    assert [moved[row]["VaR"] for row in ("a.frequency.mean", "a.severity.sigma")] == approx(
        [731.98, 3016.44], abs=0.01
    )
