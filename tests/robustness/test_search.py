"""A short run of the search for error estimates that are too small."""

import pytest

from tests.robustness.check import check
from tests.robustness.models import random_model


@pytest.mark.parametrize("first", range(1000, 1120, 40))
def test_no_miss_goes_unadmitted(first):
    verdicts = {seed: check(*random_model(seed)) for seed in range(first, first + 40)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.discord > 1} == {}
    assert sum(verdict.witness <= 1e-6 for verdict in verdicts.values()) >= 28  # else the check has no teeth
