"""Follows the tutorial as a reader would: runs its commands, adds its YAML, and looks for the output that it shows."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.M | re.DOTALL)
#: Contributions under a copula are good to this, and the other figures are closer.
WITHIN = 1e-4


def agree(shown, printed):
    if re.fullmatch(r"\de-\d+", shown):  # an error estimate, which hangs on the processor
        return bool(re.fullmatch(r"\de-\d+", printed)) and float(printed) <= 1e-6
    if all(re.fullmatch(r"-?\d[\d,]*(\.\d+)?", word) for word in (shown, printed)):
        return float(printed.replace(",", "")) == pytest.approx(float(shown.replace(",", "")), rel=WITHIN)
    return shown == printed


def starts_a_line(shown, out):
    words = shown.split()
    return any(len(line) >= len(words) and all(map(agree, words, line)) for line in map(str.split, out.splitlines()))


def test_the_tutorial(command):
    shutil.copytree(ROOT / "examples", "examples")
    warnings = ""
    for language, text in BLOCKS:
        if language == "sh":
            program, *arguments = shlex.split(text)
            status, out, err = command(*arguments)
            assert (program, status) == ("compound", 0), err
            warnings += err
        elif language == "yaml":
            Path("model.yaml").write_text(Path("model.yaml").read_text() + text)
        else:
            assert [line for line in text.splitlines() if not starts_a_line(line, out)] == [], out

    report = Path("results/report.html").read_text("utf-8")
    assert all("the weibull fits about as well" in text for text in (warnings, report))
    for words in ("100.6 million", "Gross VaR 125.8 million", "A t copula", "in excess of 5,000,000", "Why it moved"):
        assert words in report
