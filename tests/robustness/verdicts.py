"""A figure that the product gave, judged by the range in which a witness puts it."""

import math
from typing import NamedTuple

from tests.robustness.witnesses.base import Range

#: A witness that leaves more than this share of a figure open has not checked it.
LOOSEST = 0.1
#: A sampled figure may be outside its interval by chance, but not by so many times its half-width.
BEYOND_CHANCE = 2
# Rounding in the comparison itself.
_ROUNDING = 1e-12


class Claim(NamedTuple):
    figure: str
    value: float
    #: Its own estimate; for a figure without one, what the tolerance allows.
    error: float
    warned: bool = False
    #: What the tolerance allows, where the claim has an estimate besides.
    allowed: float | None = None
    #: The size against which a check's sharpness is measured, if the value is smaller.
    scale: float = 0.0
    #: Its level, point, cell or parameter.
    at: object = None


class Verdict(NamedTuple):
    figure: str
    #: One of `OUTCOMES`.
    outcome: str
    #: Half the witness's range, over the figure.
    sharpness: float = math.inf
    witness: str = ""
    #: What it takes to look into an outcome other than `right`.
    details: object = None
    #: Whether the witness's whole range is within the estimate, so that no miss can hide in it.
    proved: bool = False
    #: For a sampled figure, the chance of a miss that the manual states.
    chance: float = 0.0


OUTCOMES = {
    "right": "within its estimate, as far as a witness can tell",
    "silent miss": "outside its estimate, without a warning",
    "warned miss": "it warned, but is outside its estimate too",
    "by chance": "it is sampled, and outside its interval by less than that interval's half-width",
    "false alarm": "it warned, and is within the tolerance",
    "warned": "it warned, and may well miss the tolerance",
    "refused": "the product said that it cannot",
    "unchecked": "no witness could tell",
    "slow": "the seed's time ran out",
    "crashed": "an error that is no refusal, in the product or in a witness",
}
MISSES = ("silent miss", "warned miss")
FAULTS = (*MISSES, "crashed")


def sharpness(claim, truth):
    if truth.low == truth.high:
        return 0.0
    size = max(abs(claim.value), claim.scale)
    return (truth.high - truth.low) / 2 / size if 0 < size < math.inf else math.inf


def misses(claim, truth):
    if claim.error == math.inf:  # it claims nothing
        return not claim.warned and math.isnan(claim.value)
    if math.isnan(claim.value + claim.error):
        return True
    if math.isinf(claim.value):
        return claim.value > truth.high
    if truth.low == math.inf:
        return True
    slack = claim.error + _ROUNDING * abs(claim.value)
    return claim.value + slack < truth.low or claim.value - slack > truth.high


def _holds(claim, truth, error):
    slack = error + _ROUNDING * abs(claim.value)
    return truth == (claim.value, claim.value) or claim.value - slack <= truth.low <= truth.high <= claim.value + slack


def verdict_on(claim, truth, witness=""):
    sharp, proved = sharpness(claim, truth), claim.error < math.inf and _holds(claim, truth, claim.error)
    allowed = claim.error if claim.allowed is None else claim.allowed
    if misses(claim, truth) and not (claim.warned and claim.allowed is None):
        outcome = "warned miss" if claim.warned else "silent miss"
    elif claim.warned:
        outcome = "false alarm" if _holds(claim, truth, allowed) else "warned"
    else:
        outcome = "right" if sharp <= LOOSEST else "unchecked"
    details = {"at": claim.at, "value": claim.value, "error": claim.error, "truth": truth}
    return Verdict(claim.figure, outcome, float(sharp), witness, None if outcome == "right" else details, bool(proved))


def as_sampled(verdict, chance):
    """The verdict on a figure whose estimate is an interval that fails with this chance."""
    if chance and verdict.outcome in MISSES:
        own = verdict.details
        if not misses(Claim("", own["value"], BEYOND_CHANCE * own["error"]), own["truth"]):
            verdict = verdict._replace(outcome="by chance")
    return verdict._replace(chance=chance)


def judged(claim, witnesses):
    """Asks each witness in turn until one is as sharp as the claim, or sees a miss that more effort confirms.

    A witness here is a name, the sharpness at which it is not worth asking, and a function from effort to a range.
    """
    best, name = Range(), ""
    for witness, needless, ask in witnesses:
        if sharpness(claim, best) <= needless:
            continue
        if misses(claim, truth := ask(1)) and misses(claim, truth := ask(4)):
            return verdict_on(claim, truth, witness)
        if best == Range() or sharpness(claim, truth) < sharpness(claim, best):
            best, name = truth, witness * (truth != Range())
    return verdict_on(claim, best, name)
