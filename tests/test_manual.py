"""The manual as a whole: its links, its contents and its reference."""

import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link within the project."""
    found = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    broken = [
        (file, anchor) for file, anchor in links(page) if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    assert set((ROOT / "docs").glob("*.md")) - {file for file, _ in links(ROOT / "README.md")} == set()


def test_the_architecture_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    tree = re.findall(r"\w+(?:/|\.py)(?=[ ,;\n])", page.split("```")[1])
    named = [*tree, *re.findall(r"`([\w/]*(?:/[\w.]*|\.py))`", page)]
    folders = [ROOT / name for name in ("compound", "cluster", "flows", "tests")]
    paths = [f"/{path.relative_to(ROOT).as_posix()}" for folder in folders for path in (folder, *folder.rglob("*"))]
    missing = [name for name in named if not any(path.endswith(f"/{name.rstrip('/')}") for path in paths)]
    assert len(named) > 40 and missing == []


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run `python -m tests.reference`"


def test_the_report_is_reached_from_a_bare_import():
    """In a new process, since any import of `flows.report` would hide a fault."""
    subprocess.run([sys.executable, "-c", "import flows; flows.report.write_report"], cwd=ROOT, check=True)


WITH_A_NEW_FAMILY = """
import json, compound
severity = {"family": "log_logistic", "shape": 2, "scale": 10}
cell = compound.Cell(compound.Fixed(1), severity)
stated = compound.Cell(compound.Fixed(1), {"family": "log_logistic", "quantiles": {0.5: 10, 0.9: 30}}).severity
risk = compound.risk(cell, [0.9], method="fft")
print(json.dumps([cell.severity.sf(30), cell.severity.mean(), stated.shape, risk.VaR[0], risk.ES[0]]))
"""


def test_the_architectures_new_severity(tmp_path):
    """In a copy of the package. `fft` compiles the least of the methods, and P(X > x) = 1 / (1 + (x / 10)^2)."""
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL)
    package = shutil.copytree(ROOT / "compound", tmp_path / "compound")
    families = package / "models" / "families"
    (families / "log_logistic.py").write_text(example)
    entry = "from compound.models.families.log_logistic import LogLogistic\nFAMILIES += (LogLogistic,)\n"
    (families / "__init__.py").write_text((families / "__init__.py").read_text() + entry)
    out = subprocess.check_output([sys.executable, "-c", WITH_A_NEW_FAMILY], cwd=tmp_path)
    ES = 30 + 10 * math.atan(1 / 3) / 0.1
    assert json.loads(out) == pytest.approx([0.1, 5 * math.pi, 2, 30, ES], rel=1e-5)
