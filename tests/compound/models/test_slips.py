import warnings

import pytest

import compound
from compound import GPD, Cell, Lognormal, Mixture, Poisson, Spliced
from compound.models.slips import likely_slips


def spliced(tail):
    return Spliced(1e6, 0.05, Lognormal(10, 1.5), tail)


@pytest.mark.parametrize(
    "severity",
    [
        spliced(GPD(0.6, 9e5)),
        Mixture([1], [spliced(GPD(0.6, 9e5))]),
        spliced(Mixture([1], [GPD(0.6, 9e5)])),
        spliced({"family": "scipy", "name": "genpareto", "parameters": {"c": 0.6, "scale": 9e5}}),
    ],
)
def test_a_gpd_tail_without_loc_warns_at_the_users_line(severity):
    for call in (compound.distribution, compound.risk):
        with pytest.warns(UserWarning, match="tail.* set `loc` to 1000000") as heard:
            found = call(Cell(Poisson(10), severity))
        assert [warning.filename for warning in heard] == [__file__]
    assert found.VaR[0] == pytest.approx(105.6e6, rel=1e-3)


@pytest.mark.parametrize("tail", [GPD(0.6, 9e5, loc=1e6), GPD(0.6, 9e5, loc=0), GPD(0, 9e5), Lognormal(13, 1)])
def test_other_tails_do_not(tail):
    with warnings.catch_warnings(action="error"):
        compound.risk(Cell(Poisson(10), spliced(tail)))


def test_a_reinstatement_rate_in_per_cent_warns():
    def insured(rates):
        policy = {"name": "xl", "attachment": 5, "limit": 10, "reinstatements": rates}
        return compound.Portfolio([Cell(Poisson(1), Lognormal(0, 1))], policies=[policy])

    assert list(likely_slips(insured([1, 1.5]))) == list(likely_slips(insured(20))) == []
    (slip,) = likely_slips(insured([100, 50]))
    assert slip.place == ("policies", 0, "reinstatements") and "for 100% write 1 (policy 'xl')" in str(slip)
