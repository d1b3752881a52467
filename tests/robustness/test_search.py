"""A short run of the search for error estimates that are too small."""

from math import inf, nan
from types import SimpleNamespace

import pytest

from tests.robustness.check import Verdict, check, compare
from tests.robustness.models import random_model


@pytest.mark.parametrize("first", [1000, 1040])
def test_no_miss_goes_unadmitted(first):
    verdicts = {seed: check(*random_model(seed)) for seed in range(first, first + 40)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.outcome == "discordant"} == {}
    assert sum(verdict.witness <= 1e-6 for verdict in verdicts.values()) >= 28  # else the check has no teeth


@pytest.mark.parametrize("seed", [319, 511, 1466, 2432, 2711, 4701])
def test_models_on_which_an_estimate_is_hard_to_get_right(seed):
    """A small cell under annual terms, atoms that beat against each other, and two kinds of round-off."""
    assert check(*random_model(seed)).outcome == "passed"


def figures(VaR=10.0, ES=20.0, VaR_error=1e-6, ES_error=1e-6):
    return SimpleNamespace(VaR=[VaR], ES=[ES], VaR_error=[VaR_error], ES_error=[ES_error])


@pytest.mark.parametrize(
    ("ours", "theirs", "outcome"),
    [
        (figures(), figures(), "passed"),
        (figures(ES=inf), figures(ES=inf), "passed"),
        (figures(), None, "unchecked"),
        (figures(), figures(nan, nan, nan, nan), "unchecked"),
        (figures(), figures(ES=nan), "unchecked"),
        (figures(), figures(VaR=11, VaR_error=nan), "unchecked"),
        (figures(), figures(ES=30, ES_error=inf), "unchecked"),
        (figures(), figures(VaR=10.0001, ES=nan), "discordant"),
        (figures(), figures(ES=inf), "discordant"),
        (figures(VaR=nan), None, "discordant"),
        (figures(ES_error=nan), figures(), "discordant"),
    ],
)
def test_the_check_itself_can_fail(ours, theirs, outcome):
    verdict = Verdict("inversion", False, *compare(ours, theirs))
    assert verdict.outcome == outcome
    assert outcome != "unchecked" or verdict.witness == inf
