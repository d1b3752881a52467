"""The counts of a search, from its lines, and whether it passes."""

from collections import Counter, defaultdict
from typing import NamedTuple

from scipy import stats

from tests.robustness.verdicts import FAULTS, OUTCOMES, Verdict

_SHARP = (1e-6, 1e-4, 1e-2)
# Intervals that hold as often as they say fail a search with at most this chance.
_BAD_LUCK = 1e-3
# A product that warns, refuses or stalls has no misses. So at most this share of the figures may be other than right,
# besides the few that a short search meets by chance.
_MOST_NOT_RIGHT, _FEW = 0.05, 20


class Samples(NamedTuple):
    """The sampled figures, against their stated confidence."""

    figures: int
    #: Those that a witness put wholly inside their intervals, or outside. Only they say how often the intervals hold.
    decided: int
    expected_outside: float
    #: The figures of one seed share their samples, so they count once.
    seeds_outside: int

    @classmethod
    def of(cls, lines):
        sampled = [(seed, own) for seed, own in _verdicts(lines) if own.chance]
        outside = {seed for seed, own in sampled if own.outcome == "by chance"}
        decided = [own.chance for _, own in sampled if own.proved or own.outcome == "by chance"]
        return cls(len(sampled), len(decided), sum(decided), len(outside))

    @property
    def luck(self):
        """The chance of so many seeds outside, or more."""
        return float(stats.poisson.sf(self.seeds_outside - 1, self.expected_outside)) if self.seeds_outside else 1.0

    def __str__(self):
        return (
            f"Of {self.figures:,} sampled figures, a witness put {self.decided:,} inside or outside their intervals. "
            f"Expected outside: {self.expected_outside:.2f}. Seeds with one outside: {self.seeds_outside}. "
            f"The chance of that many is {self.luck:.2g}."
        )


def _verdicts(lines):
    return [(line["seed"], Verdict(*own)) for line in lines for own in line["verdicts"]]


def faults(lines):
    return [(seed, own) for seed, own in _verdicts(lines) if own.outcome in FAULTS]


def _too_few_right(lines):
    outcomes = [own.outcome for _, own in _verdicts(lines)]
    return len(outcomes) - outcomes.count("right") > _MOST_NOT_RIGHT * len(outcomes) + _FEW


def passes(lines):
    return not faults(lines) and Samples.of(lines).luck >= _BAD_LUCK and not _too_few_right(lines)


def _table(title, counts):
    columns = ["figures", *OUTCOMES, "proved", *_SHARP]
    rows = [[title, *(name if isinstance(name, str) else f"to {name:.0e}" for name in columns)]]
    rows += [[name, *(own[column] for column in columns)] for name, own in sorted(counts.items())]
    rows.append(["all", *(sum(own[column] for own in counts.values()) for column in columns)])
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---|" + "--:|" * len(columns), *lines[1:]])


def tally(lines):
    """Tables in Markdown. The last four columns count the right figures that were proved, or checked so sharply."""
    tables = {title: defaultdict(Counter) for title in ("model", "figure", "tolerance")}
    for line in lines:
        tolerance = f"{line['tolerance']:.0e}" if line["tolerance"] else "default"
        for verdict in (Verdict(*own) for own in line["verdicts"]):
            columns = ["figures", verdict.outcome]
            if verdict.outcome == "right":
                columns += ["proved"] * verdict.proved + [bound for bound in _SHARP if verdict.sharpness <= bound]
            for table, row in zip(tables.values(), (line["kind"], verdict.figure, tolerance), strict=True):
                table[row].update(columns)
    seconds = sum(line["seconds"] for line in lines)
    summary = f"{len(lines):,} seeds, at {seconds / max(len(lines), 1):.3f} s each."
    if _too_few_right(lines):
        summary += f" Over {_MOST_NOT_RIGHT:.0%} of their figures were not found right."
    return "\n\n".join([*(_table(*each) for each in tables.items()), str(Samples.of(lines)), summary])
