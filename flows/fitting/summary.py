"""A fit in words and tables, for the terminal and for the comments of its config."""

import math

from compound.fitting.candidates import Candidate
from compound.fitting.frequency import FrequencyFit
from flows.fitting.evidence import CellFit, Evidence
from flows.terminal import amount, print_table, say


def origin(fit: Evidence) -> str:
    columns = fit.columns
    cells = f", cells in {' and '.join(map(repr, columns.cells))}" if columns.cells else ""
    return (
        f"{_losses(sum(cell.frequency.count for cell in fit.cells))} from {fit.source}: amounts in "
        f"{columns.amount!r}, dates in {columns.date!r}{cells}.\n"
        f"Observed from {fit.period}, {fit.period.exposures().sum():.4g} years."
    )


def basis(cell: CellFit) -> str:
    severity, chosen = cell.severity, cell.severity.chosen
    least = " (the least loss)" if severity.lower == severity.losses[0] else ""
    text = f"{_losses(len(severity.losses))}, with a collection threshold of {severity.lower:,.12g}{least}"
    if chosen and chosen.spliced:
        text += f"; {_splice(chosen)}"
    return text + "."


def _losses(count: int) -> str:
    return f"{count:,} loss{'' if count == 1 else 'es'}"


def _splice(candidate: Candidate) -> str:
    how = ", chosen by rule" if candidate.threshold_estimated else ""
    return f"{candidate.tail.count:,} above the splice point of {candidate.tail.lower:,.12g}{how}"


def _counts(fit: FrequencyFit) -> str:
    text = f"Frequency: {fit.family}, {amount(fit.mean, 5)} a year."
    if fit.freedom:
        chance = "p < 0.001" if fit.p_value < 0.001 else f"p = {fit.p_value:.2g}"
        text += f" The yearly counts' variance is {fit.dispersion:.3g} times their mean ({chance} for a Poisson)."
    return text


def _row(candidate: Candidate, chosen: bool, per_year: float) -> list[str]:
    remarks = [
        "chosen" * chosen,
        "at a boundary" * candidate.tail.at_boundary,
        "misses the mean" * candidate.misses_mean,
        candidate.tail_fault and f"too {candidate.tail_fault} for the largest losses",
    ]
    criteria = ("n/a" if math.isnan(value) else f"{value:,.1f}" for value in (candidate.aic, candidate.bic))
    tail = f"{candidate.tail_statistic:,.3f}", amount(float(f"{candidate.rare_loss(per_year):.3g}"), 3)
    return [candidate.name, str(candidate.size), *criteria, *tail, ", ".join(filter(None, remarks))]


def print_fit(fit: Evidence) -> None:
    say(origin(fit))
    for cell in fit.cells:
        candidates, chosen = cell.severity.candidates, cell.severity.chosen
        say(f"\nCell {cell.name!r}: {basis(cell)}\n{_counts(cell.frequency)}\n")
        if candidates:
            rows = [_row(candidate, candidate is chosen, cell.frequency.mean) for candidate in candidates]
            print_table(
                ["severity", "parameters", "AIC", "BIC", "tail AD", "1-in-1,000-year loss", ""], rows, left=(0, 6)
            )
            if chosen and not chosen.spliced and candidates[-1].spliced:
                say(f"The splices have {_splice(candidates[-1])}.")
            say()
        rows = [[path, amount(value, 6), amount(error, 3)] for path, value, error in cell.estimates()]
        print_table(["parameter", "estimate", "standard error"], rows)
    say("\nTail AD is the upper-tail Anderson-Darling statistic. For it, AIC and BIC, less is better.")
