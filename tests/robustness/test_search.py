"""A short run of the search for error estimates that are too small."""

import pytest

from tests.robustness.check import check
from tests.robustness.models import random_model


@pytest.mark.parametrize("first", [1000, 1040])
def test_no_miss_goes_unadmitted(first):
    verdicts = {seed: check(*random_model(seed)) for seed in range(first, first + 40)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.discord > 1} == {}
    assert sum(verdict.witness <= 1e-6 for verdict in verdicts.values()) >= 28  # else the check has no teeth


@pytest.mark.parametrize("seed", [319, 511, 1466, 2432, 2711, 4701])
def test_models_on_which_an_estimate_is_hard_to_get_right(seed):
    """A small cell under annual terms, atoms that beat against each other, and two kinds of round-off."""
    assert check(*random_model(seed)).discord <= 1
