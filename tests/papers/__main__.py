"""Writes docs/published-figures.md, with each printed figure beside ours."""

import re
import sys
from collections import Counter
from itertools import groupby
from pathlib import Path

from tests.papers.figures import PAPERS, published

PAGE = Path(__file__).parents[2] / "docs" / "published-figures.md"
INTRODUCTION = """# Published figures

The figures that the four papers print, beside ours. `make papers` computes and checks them, and writes this page; the
tests check all but the slow ones. A figure matches when ours rounds to the printed digits, unless its table states a
wider margin.

Where it does not match, a note gives the reason, and ours is held to an independent value instead: `auto`'s for a VaR
of the model, and a closed form or a second program for a figure of the method itself. Whichever agrees with that value
in the printed digits is called right. If neither does, the row says which is nearer.
"""


def like_printed(value, figure):
    """A value in the printed figure's notation, with two more digits."""
    _, digits, exponent = figure.digits.as_tuple()
    if "e" in figure.printed.lower():
        return f"{value:.{len(digits) + 1}e}"
    return f"{value:{',' if ',' in figure.printed else ''}.{2 - exponent}f}"


def verdict(figure, value, reasons):
    if figure.unmatched is None:
        return "yes" if figure.within is None else f"within {figure.within:.2g}"
    unmatched = figure.unmatched
    note = reasons.index(unmatched.reason) + 1
    independent = f"{unmatched.source}: {like_printed(unmatched.value(), figure)}"
    return f"no, note {note}; {independent}; {figure.who_is_right(value)}"


def section(heading, rows):
    figures = [figure for figure, _ in rows]
    notes = dict.fromkeys(figure.note for figure in figures if figure.note)
    reasons = list(dict.fromkeys(figure.unmatched.reason for figure in figures if figure.unmatched))
    table = ["| figure | printed | ours | match |", "|---|--:|--:|---|"]
    for figure, value in rows:
        table.append(
            f"| {figure.label} | {figure.printed} | {like_printed(value, figure)} | {verdict(figure, value, reasons)} |"
        )
    numbered = "\n".join(f"{number}. {reason}" for number, reason in enumerate(reasons, 1))
    return "\n\n".join(filter(None, [f"### {heading}", *notes, "\n".join(table), numbered])) + "\n"


def place(figure):
    """Papers in their order, and headings with their numbers read as numbers."""
    return PAPERS.index(figure.paper), re.sub(r"\d+", lambda number: number[0].zfill(4), figure.table)


def page(rows):
    matched = sum(figure.unmatched is None for figure, _ in rows)
    verdicts = Counter(figure.who_is_right(value) for figure, value in rows if figure.unmatched)
    others = ", ".join(f"{words} in {count}" for words, count in sorted(verdicts.items()))
    parts = [INTRODUCTION, f"Of {len(rows)} figures, {matched} match. Of the others, {others}.\n"]
    for paper, of_paper in groupby(rows, lambda row: row[0].paper):
        parts.append(f"## {paper}\n")
        parts += [section(heading, list(group)) for heading, group in groupby(of_paper, lambda row: row[0].table)]
    return "\n".join(parts)


def main():
    rows = [(figure, float(figure.ours())) for figure in sorted(published(), key=place)]
    faults = [f"{figure.table}, {figure.label}: {fault}" for figure, value in rows if (fault := figure.fault(value))]
    if faults:
        sys.exit("\n".join(["The page was not written:", *faults]))
    PAGE.write_text(page(rows), encoding="utf-8")
    print(f"Wrote {len(rows)} figures to {PAGE}")


if __name__ == "__main__":
    main()
