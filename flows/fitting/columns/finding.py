"""Which columns of a table hold the amount, the date and the cell.

A column is taken unasked only where header and content both leave it no rival. Otherwise the user is asked.
"""

from typing import NamedTuple

from ...tables import Table, normalise
from ..options import Options
from .amounts import likely_amounts
from .contents import Content, Contents
from .headers import (
    CELLS,
    GROUPINGS,
    Amount,
    Date,
    as_amount,
    as_date,
    listed,
    names_time,
    names_year,
)


class Columns(NamedTuple):
    amount: str
    #: None if the losses have no dates.
    date: str | None
    cells: list[str]
    event: str | None
    recovery: str | None
    truncated_at: str | None
    censored_at: str | None
    #: The columns that look like amounts, and so may show the decimal mark.
    amounts: list[str]
    #: Columns of dates that were not taken.
    other_dates: list[str]
    #: All that have no role.
    unused: Contents


def find_columns(table: Table, options: Options) -> Columns:
    """Take the names that are given, and find the others. What the user should check goes in the table's notes."""
    given = {role: table.header(name) for role, name in options.columns.items()}
    pooled = options.cell is not None and [name.lower() for name in options.cell] in ([], [""], ["none"])
    cells = [] if pooled else [table.header(name) for name in options.cell or ()]
    taken = [*given.values(), *cells]
    if repeated := [header for header in taken if taken.count(header) > 1]:
        raise table.error(
            f"{repeated[0]!r} is named twice; the amount, the date and so on must be in different columns"
        )

    free = {header: Content(table, header) for header in table.headers if header not in taken}
    dated = {header: content for header, content in free.items() if _holds_dates(header, content)}
    others = {header: content for header, content in free.items() if header not in dated}
    questions = []
    date = given.get("date")
    if date is None and options.years is None:
        likely = _likely_dates(dated) or [header for header in others if normalise(header) in ("date", "year")]
        if len(likely) == 1:
            date = likely[0]
        elif likely or options.start is None or options.end is None:
            questions.append(_date_question(table, likely))
    elif date is None and (likely := _likely_dates(dated)):
        table.notes.append(
            f"the dates in {listed(likely)} were not used, since {table.spell('years', options.years)} gives the "
            f"period; to use them, give {table.spell('start', 'DATE')} and {table.spell('end', 'DATE')} in its place"
        )

    others.pop(date or "", None)
    if (amount := given.get("amount")) is None:
        likely, settled = likely_amounts(table, others)
        amount = likely[0] if settled else None
        if amount is None:
            questions.insert(0, _question(table, "amount", "the amount", likely))
    if questions or amount is None:
        raise table.error(".\nAlso, ".join(questions))

    others.pop(amount, None)
    if options.cell is None:
        cells = _find_cells(table, others)
    peers = [header for header, content in others.items() if content.numeric and _names_money(header)]
    unused = {header: content for header, content in others.items() if header not in cells}
    roles = [given.get(role) for role in ("event", "recovery", "truncated_at", "censored_at")]
    event, recovery, truncated_at, censored_at = roles
    peers += filter(None, [amount, *roles[1:]])
    other_dates = [header for header in dated if header != date and "date" not in given]
    return Columns(amount, date, cells, event, recovery, truncated_at, censored_at, peers, other_dates, unused)


def _names_money(header: str) -> bool:
    return as_amount(header) not in (Amount.NOT, Amount.UNKNOWN)


def _holds_dates(header: str, content: Content) -> bool:
    if not content.numeric:
        return content.dated
    return names_time(header) and content.dated and (not content.small or names_year(header))


def _likely_dates(dated: Contents) -> list[str]:
    """The columns that may say when each loss happened. One alone is the answer."""
    kinds = {header: as_date(header) for header in dated}
    for header, content in dated.items():
        # One day in every row is the day of the export, unless the header says otherwise and nothing contradicts it.
        outdone = kinds[header] == Date.BARE and not all(other.constant for other in dated.values())
        if content.constant and content.days_a_date == 1 and (outdone or kinds[header] in (Date.UNKNOWN, Date.LATER)):
            kinds[header] = Date.UNRELATED

    def of_kind(*wanted: Date) -> list[str]:
        return [header for header in dated if kinds[header] in wanted]

    if of_kind(Date.OCCURRED):
        rivals, stand_ins = of_kind(Date.OCCURRED, Date.BARE), []
    elif of_kind(Date.BARE):
        rivals, stand_ins = of_kind(Date.BARE, Date.UNKNOWN), of_kind(Date.LATER)
        if all(dated[header].constant for header in rivals):  # one year in every row may be the export's too
            rivals += stand_ins
    else:
        rivals, stand_ins = of_kind(Date.UNKNOWN, Date.LATER), []
    # Columns that agree, as a date does with its year, are no rivals: the finest of them serves.
    for header in sorted([*rivals, *stand_ins], key=lambda header: dated[header].days_a_date) if rivals else ():
        if all(dated[header].lies_within(dated[rival]) for rival in rivals):
            return [header]
    return sorted(rivals, key=lambda header: kinds[header].value)


def _find_cells(table: Table, contents: Contents) -> list[str]:
    likely = [header for header in contents if normalise(header) in CELLS]
    likely = likely or [
        header for header in contents if normalise(header) in GROUPINGS and not contents[header].counter
    ]
    if len(likely) == 1:
        return likely
    for header, content in () if likely else contents.items():
        if 1 < len(set(content.fields)) <= len(content.fields) / 5 and not content.numeric:
            likely.append(header)
    if likely:
        table.notes.append(
            f"all losses were fitted as one cell, though {listed(likely)} could divide them; "
            f"{table.spell('cell', likely[0])} does that"
        )
    return []


def _date_question(table: Table, likely: list[str]) -> str:
    question = _question(table, "date", "the date or year", likely)
    if likely:
        return question
    ends = f"{table.spell('start', 'DATE')} and {table.spell('end', 'DATE')}"
    length = f"{table.spell('years', 10)} or the like"
    return f"{question}. If the losses have no dates, give their period with {length}, or with {ends}"


def _question(table: Table, role: str, what: str, likely: list[str]) -> str:
    if likely:
        ask = "name one" if likely[1:] else "but that is not certain, so name the column"
        return f"{what} could be in {listed(likely)}; {ask}, as in {table.spell(role, likely[0])}"
    option = table.spell(role, "COLUMN")
    return f"no column seems to hold {what}; name it with {option}. The columns are {listed(table.headers)}"
