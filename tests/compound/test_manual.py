"""The examples in the manual's Python page and in docstrings."""

import doctest
import importlib
from pathlib import Path

import pytest


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(Path(__file__).parents[2] / "docs" / "python.md"), module_relative=False)
    assert result.attempted > 10 and result.failed == 0


@pytest.mark.parametrize("module", ["compound.api", "flows.terminal", "flows.fitting.columns.headers"])
def test_docstrings(module):
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted > 0 and result.failed == 0
