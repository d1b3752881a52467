"""A short run of the search, and the models on which it once found a miss."""

import json
from pathlib import Path

import pytest

from tests.robustness.__main__ import main
from tests.robustness.cases import KINDS, Case, case_of
from tests.robustness.search import tried
from tests.robustness.tally import passes
from tests.robustness.verdicts import FAULTS, Verdict

HARD = json.loads(Path(__file__).with_name("hard_cases.json").read_text())


def test_no_figure_is_outside_its_estimate():
    """The first seeds of the kinds that are drawn most, which are the quick ones."""
    cases = [case for case in map(case_of, range(45)) if KINDS[case.kind].weight >= 4]
    verdicts = [(case.seed, verdict) for case in cases for verdict in tried(case)[0]]
    assert [(seed, verdict) for seed, verdict in verdicts if verdict.outcome in (*FAULTS, "refused")] == []
    assert sum(verdict.sharpness <= 1e-6 for _, verdict in verdicts) > 0.6 * len(verdicts) > 50


@pytest.mark.parametrize("name", HARD)
def test_models_on_which_an_estimate_is_hard_to_get_right(name):
    fields = dict(HARD[name])
    model = fields.pop("model")
    case = Case(name, model, model, **fields)
    assert {verdict.outcome for verdict in tried(case)[0]} == {"right"}


RIGHT, SAMPLED = Verdict("VaR", "right"), Verdict("VaR", "right", proved=True, chance=1e-3)
OUTSIDE = Verdict("VaR", "by chance", chance=1e-3)


@pytest.mark.parametrize(
    ("counts", "passed"),
    [
        ({RIGHT: 1000, Verdict("VaR", "unchecked"): 20, Verdict("risk", "slow"): 10}, True),
        *(({RIGHT: 1000, Verdict("VaR", outcome): 1}, False) for outcome in FAULTS),
        *(({RIGHT: 1000, Verdict("VaR", outcome): 100}, False) for outcome in ("warned", "refused", "slow")),
        ({SAMPLED: 300, OUTSIDE: 1}, True),
        ({SAMPLED: 300, OUTSIDE: 4}, False),
        ({SAMPLED._replace(proved=False): 3000, OUTSIDE: 2}, False),
    ],
)
def test_what_a_search_passes(counts, passed):
    verdicts = [verdict for verdict, count in counts.items() for _ in range(count)]
    assert passes([{"seed": seed, "verdicts": [verdict]} for seed, verdict in enumerate(verdicts)]) == passed


def test_a_search_resumes_from_its_lines(tmp_path, capsys):
    first = 111  # two quick seeds
    kept = {
        "seed": first,
        "kind": "kept",
        "tolerance": None,
        "seconds": 1,
        "verdicts": [["VaR", "silent miss", 1e-7, "Lattice", None]],
    }
    (out := tmp_path / "lines").write_text(json.dumps(kept) + f'\n{{"seed": {first + 1}, "ki')
    assert main([str(first), str(first + 2), "--out", str(out), "--limit", "0"]) == 1
    printed = capsys.readouterr().out
    assert "| kept | 1 | 0 | 1 |" in printed and "2 seeds" in printed
    assert main([str(first + 1), str(first + 2), "--out", str(out)]) == 0
    assert len(out.read_text().splitlines()) == 3
