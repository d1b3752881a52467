import json
import pickle

import pytest

import compound
from flows.config import load, loading

GOOD = """\
name: bank
levels: [0.99, 0.999]
cells:
  - name: fraud
    frequency: {family: poisson, mean: 100}
    severity:
      family: lognormal
      mu: 10
      sigma: 2
  - name: fire
    frequency: {family: poisson, mean: 3}
    severity:
      family: mixture
      weights: [0.5, 0.5]
      components:
        - {family: exponential, mean: 1e6}
        - {family: gpd, xi: 0.5, beta: 2.5E+3}
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="model.yaml"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("right", "wrong", "line", "words"),
    [
        ("sigma: 2", "sigmaa: 2", 9, ["'fraud'", "did you mean 'sigma'"]),
        ("levels:", "level:", 2, ["did you mean 'levels'"]),
        ("family: lognormal", "family: lognormle", 7, ["'fraud'", "did you mean 'lognormal'"]),
        ("sigma: 2", "sigma: 0", 9, ["'fraud'", "sigma", "above 0"]),
        ("sigma: 2", "sigma: -1", 9, ["'fraud'", "above 0, not -1"]),
        ("mu: 10", "mu: .nan", 8, ["'fraud'", "finite"]),
        ("mu: 10", "mu: NaN", 8, ["'fraud'", "finite"]),
        ("mu: 10", "mu: 1e999", 8, ["finite"]),
        ("mu: 10", "mu: " + "9" * 5000, 8, ["finite"]),
        ("mu: 10", "mu: 1:30", 8, ["must be a number"]),
        ("mu: 10", "mu: yes", 8, ["must be a number"]),
        ("mu: 10", "mu:", 8, ["must be a number, not empty"]),
        ("      mu: 10\n", "", 6, ["'fraud'", "mu", "required"]),
        ("[0.5, 0.5]", "[0.5, 0.6]", 14, ["'fire'", "sum to 1, not 1.1"]),
        ("xi: 0.5", "xi: half", 17, ["'fire'", "components[1].xi"]),
        ("0.999]", "99.9]", 2, ["write 0.999"]),
        ("0.999]", "99.9%]", 2, ["not '99.9%'; write 0.999"]),
        ("[0.99, 0.999]", "0.999", 2, ["must be a list, not 0.999; put it in square brackets"]),
        ("mean: 1e6", "mean: 1m", 16, ["not '1m'; write it without units or separators"]),
        ("mu: 10", "upper: unlimited\n      mu: 10", 8, ["leave the key out"]),
        ("mean: 100", "lambda: 100", 5, ["did you mean 'mean'"]),
        ("name: bank", "reinsurance: []", 1, ["did you mean 'policies'"]),
        ("name: bank", "policies: [{name: xl, deductible: 5}]", 1, ["did you mean 'attachment'"]),
        ("name: bank", "dependence: independent", 1, ["leave this key out"]),
        ("name: bank", "dependence: {model: gaussian_copula, correlation: m.csv}", 1, ["write {file: m.csv}"]),
        ("name: bank", "allocate: please", 1, ["must be true or false"]),
        ("name: fire", "name: fraud", 10, ["'fraud'", "names must differ"]),
        ("name: fire", "name: total", 10, ["'total'"]),
        ("mu: 10", "sigma: 3", 9, ["'fraud'", "'sigma' is already on line 8"]),
        ("name: bank", "levels: [0.9]", 2, ["'levels' is already on line 1"]),
        ("name: bank", "method: panjar", 1, ["did you mean 'panjer'"]),
        ("mean: 100}", "mean: 2,5}", 5, ["2,5", "decimal point"]),
        ("[0.5, 0.5]", "[1,000]", 14, ["1,000"]),
        ("[0.5, 0.5]", "[1,500, 2,500]", 14, ["1,500"]),
        ("      mu: 10", "\tmu: 10", 8, ["not tabs"]),
        ("name: bank", "name:\xa0bank", 2, ["no-break space"]),
        ("name: bank", "// the bank", 2, ["starts with #"]),
        ("name: fraud", '"name": null', 4, ["must be text"]),
        ("mean: 100}", "mean: 100", 6, ["not valid YAML", "line 5"]),
        ("mu: 10", "mu: !!python/name:math.pi ''", 8, ["tag"]),
        ("mu: 10", "mu: *other", 8, ["&other"]),
        ("mu: 10", "mu: &loop [*loop]", 8, ["&loop"]),
        ("mu: 10", "mu: 1\x000", 8, ["U+0000"]),
        ("name: bank", "sweep: {grid: {a: {parameter: *.frequency.mean}}}", 1, ["in quotes"]),
        ("name: bank", "name: bank\n---", 3, ["one document"]),
        ("name: bank", "? [a]\n: 1", 1, ["key must be text"]),
        ("name: bank", "sweep:\n grid:\n  s:\n   parameter: fraud.severity.sigma\n   values: [1, -2]", 5, ["above 0"]),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_exits_2_with_its_place_and_starts_nothing(command, saved, tmp_path, right, wrong, line, words):
    path = saved(GOOD.replace(right, wrong))
    status, out, err = command("run", path)
    assert (status, out) == (2, "")
    assert err.startswith(f"Error: {path}, line {line}: ") and err.count("\n") == 1
    assert all(word in err for word in words), err
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("# nothing\n---\n", "is empty"),
        ("- a\n", "not a mapping"),
        ("name: a\n", "cells: is required"),
    ],
)
def test_a_file_that_is_no_config(command, saved, text, words):
    status, _, err = command("check", saved(text))
    assert status == 2 and "model.yaml, line 1" in err and words in err


def test_a_path_that_is_no_config(command, saved):
    for path, words in [
        ("gone.yaml", "cannot be read"),
        (".", "this is a folder"),
        (saved("a,b", "t.csv"), "cells: t.csv"),
    ]:
        status, _, err = command("check", path)
        assert status == 2 and words in err


@pytest.mark.parametrize(("spelt", "number"), [("1e6", 1e6), ("1_000", 1e3), ("010", 10), (".5e-1", 0.05), ("+2.", 2)])
def test_numbers(saved, spelt, number):
    assert load(saved(GOOD.replace("mean: 100", f"mean: {spelt}"))).portfolio.cells[0].frequency.mean == number


@pytest.mark.parametrize("name", ["NO", "2024", "007", "1.10", "1e3", "true", "null", "2024-01-31", "0x1F", "Zürich"])
def test_names_keep_their_spelling(saved, name):
    text = GOOD.replace("name: fraud", f"name: {name}").replace(
        "    frequency", f"    labels: {{{name}: {name}}}\n    frequency"
    )
    job = load(saved(f"{text}group_by: [{name}]"))
    assert job.portfolio.cells[0].name == name
    assert job.groups == {f"{name}={name}": [0, 1]}


def test_the_name_is_the_files_stem_unless_given(saved):
    assert load(saved(GOOD.replace("name: bank\n", ""), "q3.2024.yaml")).name == "q3.2024"
    assert load(saved(GOOD.replace("name: bank", "name: 007"))).name == "007"


def test_aliases_and_merges(saved):
    text = """
cells:
  - &first {name: a, frequency: {family: fixed, n: 2}, severity: &loss {family: lognormal, mu: 1, sigma: 2}}
  - {<<: *first, name: b, severity: {sigma: 3, <<: *loss}}
"""
    second = load(saved(text)).portfolio.cells[1]
    assert (second.name, second.frequency.n, second.severity) == ("b", 2, compound.Lognormal(1, 3))


@pytest.mark.parametrize("style", [{}, {"indent": "\t"}, {"separators": (",", ":")}, {"ensure_ascii": False}])
def test_json(saved, style):
    config = load(saved(GOOD)).to_dict() | {"name": "a/\U0001f525 \\ud83d\\udd25 é"}
    config["cells"][0]["severity"] = {"family": "discrete", "values": [1, 100, 2000], "probs": [0.5, 0.25, 0.25]}
    assert load(saved(json.dumps(config, **style), "model.json")).to_dict() == load(config).to_dict()


def test_json_errors_have_lines(saved):
    with pytest.raises(compound.ModelError, match="line 3: the key 'name' is already on line 2"):
        load(saved('{\n"name": "a",\n"name": "b"\n}', "model.json"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(saved, encoding, newline):
    text = GOOD.replace("fraud", "Zürich")
    assert load(saved(text.replace("\n", newline).encode(encoding))).to_dict() == load(saved(text)).to_dict()


def test_limits(saved):
    laughs = "a0: &a0 [x, x]\n" + "".join(f"a{j + 1}: &a{j + 1} [*a{j}, *a{j}]\n" for j in range(40))
    chain = "a0: &a0 [x]\n" + "".join(f"a{j + 1}: &a{j + 1} [*a{j}]\n" for j in range(60))
    for text, words in [(laughs, "aliases"), (chain, "nested"), ("cells: " + "[" * 100_000, "nest")]:
        with pytest.raises(compound.ModelError, match=words):
            load(saved(text))
    with pytest.raises(compound.ModelError, match="at most 32,000,000 bytes"):
        load(saved(GOOD + "#" * loading.MOST_BYTES))


def test_an_error_keeps_its_place_through_pickling(saved):
    with pytest.raises(compound.ModelError) as raised:
        load(saved(GOOD.replace("sigma: 2", "sigma: 0")))
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    assert raised.value.place == ("cells", 0, "severity", "sigma")


def test_a_policy_keeps_the_spelling_of_its_name_and_of_what_it_covers(tmp_path):
    cell = "frequency: {family: fixed, n: 1}, severity: {family: exponential, mean: 1}"
    (tmp_path / "c.yaml").write_text(
        f"cells: [{{name: 007, labels: {{region: NO}}, {cell}}}]\npolicies:\n"
        "- {name: 1.10, covers: {region: NO}, share: 0.2}\n- {name: on, covers: [007], share: 0.2}\n"
    )
    policies = load(tmp_path / "c.yaml").portfolio.to_dict()["policies"]
    assert [policy["name"] for policy in policies] == ["1.10", "on"] and policies[1]["covers"] == ["007"]
