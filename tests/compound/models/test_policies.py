"""Terms that make no sense are refused, with the policy's name."""

import pytest

import compound
from compound import Cell, Lognormal, ModelError, Poisson, Portfolio

CELLS = [Cell(Poisson(2), Lognormal(0, 1), name, labels={"line": name}) for name in ("a", "b")]
OTHER = {"name": "other", "attachment": 5, "limit": 5, "covers": ["b"]}


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"attachment": 8, "share": 0.1}, "overlap on cell 'b'.*not 1.1"),
        ({"attachment": 5, "limit": 5, "covers": ["b"], "annual": {"attachment": 3}}, "overlap on cell 'b'"),
        ({"covers": ["c"]}, "unknown cell"),
        ({"covers": {"line": "c"}}, "unknown value of line"),
        ({"reinstatements": 1}, "need a `limit`"),
        ({"limit": 1, "reinstatements": 1, "annual": {"limit": 3}}, "leave out `annual.limit`"),
        ({"limit": 1, "reinstatements": 1.5}, "whole number"),
        ({"limit": 1, "reinstatements": -1}, "whole number"),
        ({"limit": 1, "reinstatements": [1, -1]}, "rates of 0 or more"),
        ({"limit": 1, "annual": {"limit": 0}}, r"annual\.limit: must be above 0"),
        ({"limit": 1, "share": 90}, "from 0 to 1"),
        ({"limit": 1, "franchise": -1}, "0 or more"),
        ({"deductible": 1}, "unknown key"),
    ],
)
def test_refusals(terms, words):
    with pytest.raises(ModelError, match=words) as refusal:
        Portfolio(CELLS, policies=[OTHER, {"name": "crime", **terms}])
    assert "'crime'" in str(refusal.value) and refusal.value.place[:2] == ("policies", 1)


def test_names():
    for name, words in (("other", "another policy"), ("total", "sum of the policies")):
        with pytest.raises(ModelError, match=words):
            Portfolio(CELLS, policies=[OTHER, {"name": name, "limit": 1}])


def test_what_the_cells_and_their_dependence_rule_out():
    annual = {"name": "crime", "limit": 1, "reinstatements": 0}
    with pytest.raises(ModelError, match=r"applies_to: counts.*common factors.*'crime'"):
        Portfolio(CELLS, {"model": "gaussian_copula", "correlation": 0.3}, [annual])
    with pytest.raises(ModelError, match="its own `annual`"):
        Portfolio([CELLS[0].model_copy(update={"annual": {"net_of": [{"limit": 1}]}})], policies=[annual])


def test_a_parameter_set_is_held_to_the_same_rules():
    model = Portfolio(CELLS, policies=[OTHER, {"name": "low", "limit": 5}])
    with pytest.raises(ModelError, match=r"overlap.*parameter set 1"):
        compound.risk(model, parameters={"policies.low.limit": [4, 6]})


def test_plain_data():
    model = Portfolio(CELLS, policies=[OTHER, {"name": "low", "limit": 5, "reinstatements": [1, 0.5]}])
    assert Portfolio.from_dict(model.to_dict()) == model
    assert list(Portfolio(CELLS, policies=[]).to_dict()) == ["cells"]
