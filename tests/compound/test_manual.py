"""The examples in the manual's Python page and in docstrings."""

import doctest
from pathlib import Path

import compound.api


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(Path(__file__).parents[2] / "docs" / "python.md"), module_relative=False)
    assert result.attempted > 10 and result.failed == 0


def test_docstrings():
    result = doctest.testmod(compound.api)
    assert result.attempted > 0 and result.failed == 0
