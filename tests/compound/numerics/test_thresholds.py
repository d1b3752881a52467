import math

from compound.numerics.thresholds import LEVEL_ROUNDING, level_slack


def test_a_level_that_is_met_on_paper_is_reached():
    assert 0.6 + 0.3 < 0.9 <= 0.6 + 0.3 + level_slack(0.9, 0.0)
    assert level_slack(0.9, 0.0) == LEVEL_ROUNDING


def test_noise_widens_the_slack_only_so_far():
    assert level_slack(0.999, 1e-14) > 1e-14
    assert level_slack(0.999, 1e-6) == level_slack(0.999, math.nan) < 1.1e-12
