import json
import re

import pytest
from typer.testing import CliRunner

from compound.methods.registry import METHODS
from flows.cli.app import app


def compare(tmp_path, severity, **config):
    cell = {"frequency": {"family": "poisson", "mean": 10}, "severity": severity}
    path = tmp_path / "fraud.json"
    path.write_text(json.dumps({"cells": [cell], **config}))
    result = CliRunner().invoke(app, ["compare", str(path)])
    *tables, rest = re.split(r"\n\n(?=fraud: |An error)", result.stdout)
    rows = [{line.split()[0]: re.split(r"\s{2,}", line)[1:] for line in table.splitlines()[3:]} for table in tables]
    return result.exit_code, rows, dict(re.findall(r"^  (\w+): (.*)$", rest, re.MULTILINE))


def number(text):
    return float(text.replace(",", ""))


def test_every_method_gives_a_row_or_a_reason(tmp_path):
    status, (low, high), reasons = compare(tmp_path, {"family": "gpd", "xi": 1, "beta": 1}, levels=[0.2, 0.999])
    assert status == 0
    assert low.keys() | reasons.keys() == high.keys() | reasons.keys() == METHODS.keys()
    for name in ("panjer", "fft", "dni", "wavelet", "contour"):
        VaR, error, distance, ES, _, _, seconds = high[name]
        assert abs(number(VaR) - 10081.059612) <= 1.1 * number(error) + 1e-4
        assert number(distance) == pytest.approx(number(VaR) / 10081.059612 - 1, rel=0.06, abs=3e-8)
        assert ES == "inf" and number(seconds) >= 0
    assert high["single_loss"][:3] == ["9,999.00000", "n/a", "-8.1e-03"]
    assert "finite variance" in reasons["normal"]
    assert "contour_series" in high and reasons["contour_series"].startswith("at 0.2, ")


def test_the_configs_method_keeps_its_options_and_decides_the_status(tmp_path):
    severity = {"family": "lognormal", "mu": 0, "sigma": 1}
    status, (rows,), _ = compare(tmp_path, severity, levels=[0.9], method={"name": "dni", "cycles": 1})
    assert status == 3
    assert rows["dni"][-1] == "misses its tolerance, 1e-05"
