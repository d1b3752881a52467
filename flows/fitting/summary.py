"""A fit in words and tables, for the terminal and for the notes of its config."""

import math

from compound.fitting.candidates import Candidate
from compound.fitting.frequency import FrequencyFit

from ..terminal import amount, print_table, printable, say
from .columns import listed
from .evidence import CellFit, Evidence
from .period import Period


def notes_of(fit: Evidence) -> list[str]:
    """What a reader of the capital figures must know of the data behind them."""
    notes = [f"Fitted to {origin(fit)}".replace("\n", " "), *(f"Warning: {note}" for note in fit.notes)]
    for cell in fit.cells:
        notes.append(f"Cell {cell.name!r} rests on {basis(cell)} {_agreement(cell)}".rstrip())
        notes += [f"Warning: cell {cell.name!r}: {text}" for text in cell.warnings(bool(fit.options.draws))]
    return ["\n".join(map(printable, note.split("\n"))) for note in notes]


def origin(fit: Evidence) -> str:
    columns, period = fit.columns, fit.period
    roles = {
        "amounts in": columns.amount,
        "less the recoveries in": columns.recovery,
        "added up by": columns.event,
        "thresholds in": columns.truncated_at,
        "limits in": columns.censored_at,
        "dates in": columns.date,
    }
    parts = [f"{role} {header!r}" for role, header in roles.items() if header]
    if columns.date and columns.other_dates:
        parts[-1] += f" (not {listed(columns.other_dates)})"
    if columns.cells:
        parts.append(f"cells in {' and '.join(map(repr, columns.cells))}")
    text = f"{_losses(sum(len(cell.severity.losses) for cell in fit.cells))} from {fit.source}: {', '.join(parts)}.\n"
    length = f"{period.years:.4g} year{'s' * (period.years != 1)}"
    if not isinstance(period, Period):
        ends = f" from {period.ends}," if period.ends else ""
        return f"{text}Observed{ends} for {length}. Without dates, the counts are taken to be Poisson."
    text += f"Observed from {period}, {length}."
    if rate := fit.options.inflation:
        text += f" Amounts are in the prices of the period's end, at {100 * rate:.6g}% a year."
    return text


def basis(cell: CellFit) -> str:
    losses, chosen = cell.severity.losses, cell.severity.chosen
    text = _losses(len(losses))
    if censored := len(losses) - len(losses.exact):
        text += f", {censored:,} of them censored at a limit"
    if losses.staggered:
        text += f", with thresholds from {losses.lower:,.8g} to {losses.thresholds.max():,.8g}"
    else:
        least = " (the least loss)" if losses.lower == losses.amounts[0] else ""
        text += f", with a collection threshold of {losses.lower:,.12g}{least}"
    if chosen and chosen.spliced:
        text += f"; {_splice(chosen)}"
    if chosen and losses.staggered:
        text += (
            f". The frequency counts all losses above {losses.lower:,.8g}, those that a higher threshold hid included: "
            f"{amount(cell.frequency.mean, 4)} a year, of which {amount(len(losses) / cell.frequency.years, 4)} were "
            "recorded"
        )
    return text + "."


def _agreement(cell: CellFit) -> str:
    """How the chosen model compares with the losses, and with their years."""
    if not (chosen := cell.severity.chosen):
        return ""
    per_year = len(chosen.losses) / cell.frequency.years
    observed, fitted = (
        "infinite" if math.isinf(mean) else amount(float(f"{per_year * mean:.3g}"), 3)
        for mean in (chosen.losses.amounts.mean(), cell.expected_amount)
    )
    return (
        f"The {chosen.name} has a Kolmogorov distance of {chosen.misfit.distance:.2g}. The mean year is {observed} in "
        f"the data, and {fitted} in the fit{'' if chosen.losses.complete else ' under the same thresholds and limits'}."
    )


def _losses(count: int) -> str:
    return f"{count:,} loss{'' if count == 1 else 'es'}"


def _splice(candidate: Candidate) -> str:
    how = ", chosen by rule" if candidate.threshold_estimated else ""
    return f"{len(candidate.above):,} above the splice point of {candidate.tail.lower:,.12g}{how}"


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
        candidate.misfit.tail_fault and f"too {candidate.misfit.tail_fault} for the largest losses",
    ]
    criteria = ("n/a" if math.isnan(value) else f"{value:,.1f}" for value in (candidate.aic, candidate.bic))
    tail = f"{candidate.misfit.tail_statistic:,.3f}", amount(float(f"{candidate.rare_loss(per_year):.3g}"), 3)
    return [candidate.name, str(candidate.size), *criteria, *tail, ", ".join(filter(None, remarks))]


def print_fit(fit: Evidence) -> None:
    say(origin(fit))
    for cell in fit.cells:
        candidates, chosen = cell.severity.candidates, cell.severity.chosen
        say(f"\nCell {cell.name!r}: {basis(cell)}\n{_counts(cell.frequency)}\n{_agreement(cell)}".rstrip() + "\n")
        if candidates:
            per_year = len(cell.severity.losses) / cell.frequency.years
            rows = [_row(candidate, candidate is chosen, per_year) for candidate in candidates]
            print_table(
                ["severity", "parameters", "AIC", "BIC", "tail AD", "1-in-1,000-year loss", ""], rows, left=(0, 6)
            )
            if chosen and not chosen.spliced and candidates[-1].spliced:
                say(f"The splices have {_splice(candidates[-1])}.")
            say()
        rows = [[path, amount(value, 6), amount(error, 3)] for path, value, error in cell.estimates()]
        print_table(["parameter", "estimate", "standard error"], rows)
    say("\nTail AD is the upper-tail Anderson-Darling statistic. For it, AIC and BIC, less is better.")
