"""The counts of a search, from its lines."""

from collections import Counter, defaultdict

from tests.robustness.verdicts import FAULTS, OUTCOMES, Verdict

_SHARP = (1e-6, 1e-4, 1e-2)


def _table(title, counts):
    columns = ["figures", *OUTCOMES, *_SHARP]
    rows = [[title, *(name if isinstance(name, str) else f"to {name:.0e}" for name in columns)]]
    rows += [[name, *(own[column] for column in columns)] for name, own in sorted(counts.items())]
    rows.append(["all", *(sum(own[column] for own in counts.values()) for column in columns)])
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---|" + "--:|" * len(columns), *lines[1:]])


def faults(lines):
    return [(line["seed"], own) for line in lines for own in line["verdicts"] if Verdict(*own).outcome in FAULTS]


def tally(lines):
    """Two tables in Markdown. The last three columns count the right figures that were checked so sharply."""
    by_kind, by_figure = defaultdict(Counter), defaultdict(Counter)
    for line in lines:
        for verdict in (Verdict(*own) for own in line["verdicts"]):
            sharp = [bound for bound in _SHARP if verdict.outcome == "right" and verdict.sharpness <= bound]
            for counts in (by_kind[line["kind"]], by_figure[verdict.figure]):
                counts.update(["figures", verdict.outcome, *sharp])
    seconds = sum(line["seconds"] for line in lines)
    summary = f"{len(lines):,} seeds, at {seconds / max(len(lines), 1):.3f} s each."
    return "\n\n".join([_table("model", by_kind), _table("figure", by_figure), summary])
