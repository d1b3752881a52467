import pytest

from compound import Portfolio
from compound.results import METHOD_NAMES
from flows.report import wording
from flows.report.sections.audit import METHODS
from flows.summary.layout import chance


def as_stored(cell, **keys):
    return Portfolio([cell("a", labels={"line": "x"}), cell("b", labels={"line": "y"})], **keys).to_dict()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"share": 0.3}, "all of each loss; 30% share"),
        ({"attachment": 5e6}, "all in excess of 5,000,000 of each loss"),
        ({"limit": 9, "franchise": 2}, "the first 9 of each loss; nothing for a loss up to 2"),
        ({"annual": {"attachment": 20, "limit": 5}}, "all of each loss; of the year's sum, 5 in excess of 20"),
        ({"limit": 9, "reinstatements": 0}, "the first 9 of each loss; no reinstatement"),
        ({"limit": 9, "reinstatements": 2}, "the first 9 of each loss; 2 free reinstatements"),
        ({"limit": 9, "reinstatements": [1, 0.5]}, "the first 9 of each loss; 2 reinstatements, at 100%, 50%"),
    ],
)
def test_a_contract(cell, terms, words):
    assert wording.contract(as_stored(cell, policies=[{"name": "p", **terms}])["policies"][0]) == words


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"model": "comonotonic"}, "equally bad"),
        ({"model": "common_factor", "variance": 0.2}, "gamma factor of variance 0.2"),
        ({"model": "common_factors", "factors": [{"name": "economy", "variance": 1}]}, "losses: economy"),
        ({"model": "gumbel_copula", "theta": 1.3, "applies_to": "counts"}, "numbers of losses, with theta 1.3"),
        ({"model": "t_copula", "df": 4, "correlation": 0.3}, "annual losses, with correlation 0.3 and 4 degrees"),
        ({"model": "gaussian_copula", "correlation": [[1, 0.2], [0.2, 1]]}, "a matrix"),
        (
            {"model": "gaussian_copula", "correlation": {"by": "line", "within": 0.4, "across": 0.1}},
            "0.4 within a line",
        ),
    ],
)
def test_a_dependence(cell, given, words):
    assert words in wording.dependence(as_stored(cell, dependence=given)["dependence"])


def test_what_a_policy_covers(cell):
    given = [None, ["b"], {"line": "x"}, {"line": ["x", "y"]}]
    policies = [{"name": f"p{at}", "covers": covers, "share": 0.2} for at, covers in enumerate(given)]
    words = map(wording.covers, as_stored(cell, policies=policies)["policies"])
    assert list(words) == ["every cell", "b", "line: x", "line: x or y"]


def test_nested_keys_are_kept_apart():
    assert wording.described({"annual": {"attachment": 1.0}, "limit": 2.0}) == "annual (attachment 1), limit 2"


def test_every_method_is_explained():
    assert set(METHODS) == set(METHOD_NAMES)


def test_the_summary_says_what_is_net_even_without_gross_figures(reported, cell):
    cells = [cell("a", per_loss={"net_of": [{"attachment": 50, "share": 0.5}]}), cell("b")]
    dependence = {"model": "gaussian_copula", "correlation": [[1, 0.25], [0.25, 1]]}
    page, _ = reported(cells=cells, dependence=dependence, gross=False, cdf_points=0)
    assert "Insurance" not in page.sections and "net of the layers on 1 cell" in page.text
    assert page.table("The copula's correlations")["b"] == {"Cell": "b", "a": 0.25, "b": 1}


@pytest.mark.parametrize(
    ("probability", "words"),
    [
        (0.0, "0%"),
        (0.046912, "4.69%"),
        (1.2e-4, "0.0120%"),
        (8e-5 * 1.01, "1 in 12,000"),
        (1.001e-6, "1 in 1 million"),
        (8.58e-8, "1 in 12 million"),
        (4e-10, "1 in 2.5 billion"),
        (1e-300, "under 1 in a trillion"),
        (float("nan"), "n/a"),
    ],
)
def test_a_chance(probability, words):
    assert chance(probability) == words
