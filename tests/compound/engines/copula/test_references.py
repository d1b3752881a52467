"""Figures from other programs: each row of the file says how it was found."""

import json

import pytest

import compound
from tests.compound.engines.copula.models import ROOT, assert_within, bank

ROWS = json.loads((ROOT / "tests" / "data" / "dependence.json").read_text())
LOOSER = {"gaussian-discrete": 1e-4} | dict.fromkeys(
    ["gaussian-negative", "gaussian-negative-annual-terms", "gaussian-3-matrix", "t-3-matrix"], 1e-3
)


def check(row, tolerance, asked):
    model = row["model"] | ({"cells": bank()} if isinstance(row["model"]["cells"], str) else {})
    risk = compound.risk(compound.Portfolio.from_dict(model), [row["level"]], tolerance=asked)
    assert_within(risk, row["VaR"], row["ES"], tolerance, row["uncertainty"])


@pytest.mark.parametrize("row", ROWS, ids=[row["name"] for row in ROWS])
def test_a_reference_is_within_the_estimate(row):
    check(row, LOOSER.get(row["name"], 1e-6), None)


@pytest.mark.parametrize("name", ["gaussian-discrete", "gaussian-negative", "gaussian-3-matrix", "t-3-matrix"])
def test_a_tighter_tolerance_is_reached(name):
    check(next(row for row in ROWS if row["name"] == name), 1e-6, 1e-6)
