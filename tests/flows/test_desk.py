"""A first config, a user's own `flows`, and the notebook."""

import ast
import json
import os
import re
from pathlib import Path

import pytest

import compound
import flows

ROOT = Path(__file__).parents[2]
EXAMPLES = [path.stem for path in (ROOT / "configs").glob("*.yaml")]


def test_the_version(command):
    assert command("--version")[:2] == (0, f"compound {compound.__version__}\n")


def test_a_first_config_runs_and_so_do_its_comments(command):
    assert command("init", "bank.yaml").status == command("run", "bank.yaml", "--direct").status == 0
    text = Path("bank.yaml").read_text()
    Path("bank.yaml").write_text(re.sub("(?m)^# (?=dependence|sweep| )", "", text))
    assert "recession" in command("run", "bank.yaml", "--direct").out
    for arguments in (["bank.yaml"], ["bank.json"], ["new.yaml", "--example", "../bank"]):
        assert command("init", *arguments).status == 2
    assert "\nsweep" in Path("bank.yaml").read_text() and sorted(os.listdir()) == ["bank.yaml", "results"]


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_example_brings_its_tables(command, example):
    assert command("init", "new/a.yaml", "--example", example).status == command("check", "new/a.yaml").status == 0


PROJECT = """
import sys
{first}
from compound import flows as ours
import flows.mine, flows.config
assert (flows.mine.WHOSE, flows.config.WHOSE) == ("theirs", "theirs")
assert len(ours.load("model.json").cells) == 2 and {also}
sys.argv = ["compound", "check", "missing.yaml"]
from compound.flows import _main
_main()
"""


@pytest.mark.parametrize(
    ("package", "first", "also"),
    [(True, "", "not hasattr(flows, 'run')"), (False, "import flows", "flows.load is ours.load")],
)
def test_a_project_keeps_its_own_flows(spawn, tmp_path, write_config, package, first, also):
    write_config()
    (tmp_path / "flows").mkdir()
    for name in ["mine", "config", "terminal", *["__init__"] * package]:
        (tmp_path / "flows" / f"{name}.py").write_text("WHOSE = 'theirs'")
    status, _, err = spawn("-c", PROJECT.format(first=first, also=also)).ended()
    assert status == 2 and err.startswith("Error: missing.yaml: cannot be read"), err


def test_both_spellings_give_one_package_where_the_name_is_free():
    from compound import flows as ours

    assert ours is flows


def test_a_store_gives_its_model_and_a_dataset_to_group_and_plot(write_config, tmp_path):
    from matplotlib.figure import Figure

    store = flows.run(config := write_config(), tmp_path / "s", direct=True)
    assert flows.load(store) == flows.load(Path(store)) == flows.load(config)
    cube = flows.open_store(store)
    assert cube.expected_loss.groupby("line").sum().sel(line="retail") == pytest.approx(738.9056)
    (line,) = cube.cdf.sel(cell="total").plot(x="loss", ax=Figure().add_subplot())
    assert line.get_xdata().tolist() == cube.loss.values[-1].tolist()
    with pytest.warns(RuntimeWarning):
        store = flows.run(
            write_config(sweep={"draws": {"samples": {"fire.severity.sigma": [1, -1]}}}), tmp_path / "t", direct=True
        )
    with pytest.warns(RuntimeWarning, match="has points that failed"):
        assert flows.open_store(store).VaR.sel(draw=1, cell="fire").isnull()


def test_the_notebook(tmp_path, monkeypatch):
    import matplotlib.pyplot

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names, shown = {}, []
    for cell in json.loads((ROOT / "examples" / "tour.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(statements, []), "notebook", "exec"), names)
            value = eval(compile(ast.Expression(last.value), "notebook", "eval"), names)
            shown.append(value._repr_html_() if hasattr(value, "_repr_html_") else repr(value))
    assert "5,853.06" in shown[0] and "731.98" in shown[-1] and len(matplotlib.pyplot.get_fignums()) == 2
    matplotlib.pyplot.close("all")
