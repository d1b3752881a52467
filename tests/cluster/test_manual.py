"""The manual's pages on sweeps, the store and querying say what the code does."""

import doctest
import re
from pathlib import Path

from ruamel.yaml import YAML

from cluster.job import limits, variables
from cluster.job.config import Job

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_queries_print_what_the_page_shows(kit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kit.run(YAML(typ="safe").load(examples("querying.md", "yaml")[0]), "desk.zarr")
    session = doctest.DocTestParser().get_doctest("\n".join(examples("querying.md", "pycon")), {}, "querying", None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(session)
    assert result.failed == 0 and result.attempted > 20


def test_the_example_sweep_and_the_limits():
    assert Job.from_dict(YAML(typ="safe").load(examples("sweeps.md", "yaml")[0])).size.points == 15_000
    stated = re.findall(r"\| ([\d,]+) \|\n", (DOCS / "sweeps.md").read_text().partition("## Limits")[2])
    assert sorted(stated) == sorted(f"{value:,}" for name, value in vars(limits).items() if name.isupper())


def test_every_variable_is_described():
    page = (DOCS / "store.md").read_text()
    names = variables.VARIABLES | variables.DIMENSIONS
    assert [name for name in names if f"`{name}`" not in page and f"`{name.removesuffix('_error')}`" not in page] == []
