"""Which columns of a table hold the amount, the date and the cell."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flows.tables import Table, normalise
from flows.tables.dates import span_of
from flows.tables.numbers import readings

# As `normalise` leaves them. Within each, a header that is one of the words beats a header that holds one.
_AMOUNTS = (
    *("amount", "loss", "lossamount", "claim", "claimamount", "severity", "size", "incurred", "paid", "cost", "value"),
    *("losses", "claims", "gross", "net", "betrag", "schaden", "verlust", "montant", "perte", "importe", "importo"),
    *("bedrag", "valor"),
)
_DATES = ("date", "datum", "fecha", "data", "timestamp", "occurred", "occurrence", "time", "day", "when")
_YEARS = ("year", "yr", "jahr", "annee", "ano", "anno", "jaar", "period")
_CELLS = ("cell", "cellname", "riskcell", "unitofmeasure", "uom")
_GROUPINGS = (
    *("businessline", "lineofbusiness", "lob", "line", "businessunit", "unit", "eventtype", "risktype", "losstype"),
    *("type", "riskcategory", "category", "class", "peril", "segment", "sparte", "kategorie", "categorie"),
)
_CURRENCIES = ("currency", "ccy", "wahrung", "devise", "valuta", "moneda")
_NOT_AMOUNTS = frozenset(
    {"id", "no", "nr", "number", "ref", "reference", "code", "count", "month", "quarter", *_DATES, *_YEARS}
)
#: Headers that mark a table of losses.
EXPECTED = (*_AMOUNTS, *_DATES, *_YEARS, *_CELLS)
#: A column's kind is judged by its first fields.
_SAMPLE = 200


class Columns(NamedTuple):
    amount: str
    date: str
    cells: list[str]
    #: The columns that look like amounts, and so may show the decimal mark.
    amounts: list[str]


def find_columns(table: Table, amount: str | None, date: str | None, cell: Sequence[str] | None) -> Columns:
    """Take the names that are given, and find the others. A choice that could be wrong goes in the table's notes."""
    amount, date = (None if name is None else table.header(name) for name in (amount, date))
    pooled = cell is not None and [name.lower() for name in cell] in ([], [""], ["none"])
    cells = [] if pooled else [table.header(name) for name in cell or ()]

    free = [header for header in table.headers if header not in (amount, date, *cells)]
    if date is None:
        dated = [header for header in free if _mostly(table, header, _is_date)]
        named = [header for header in dated if _words(header) & {"date", "datum", "fecha"}]
        spelt = [header for header in dated if not _mostly(table, header, _is_number)]
        likely = _called(named, _DATES) or named or _called(dated, _YEARS) or _holding(dated, _YEARS)
        # A year beside the full dates is the lesser source, but a lone year beats a column that is only date-like.
        likely = likely if named else _holding(spelt, _DATES) or likely or _holding(dated, _DATES) or spelt
        date = _only(table, "date", likely or _called(free, _DATES) or _called(free, _YEARS))

    free = [header for header in free if header != date]
    numeric = [header for header in free if _mostly(table, header, _is_number) and not _words(header) & _NOT_AMOUNTS]
    amounts = _holding(numeric, _AMOUNTS)
    if amount is None:
        amount = _only(table, "amount", _called(numeric, _AMOUNTS) or amounts or _called(free, _AMOUNTS) or numeric)
        if others := [header for header in amounts if header != amount]:
            table.notes.append(
                f"the amounts were taken from {amount!r}, and not {_listed(others)}; "
                f"{table.spell('amount', others[0])} changes that"
            )

    if cell is None:
        cells = _find_cells(table, [header for header in free if header != amount])
    if len({amount, date, *cells}) < 2 + len(cells):
        raise table.error("the amount, the date and the cell must be in different columns")
    for header in _holding(free, _CURRENCIES):
        if not _mostly(table, header, _is_number) and len(found := sorted(set(table.text(header)) - {""})) > 1:
            table.notes.append(f"column {header!r} holds {_listed(found[:5])}, but the amounts were not converted")
    return Columns(amount, date, cells, amounts)


def _find_cells(table: Table, headers: list[str]) -> list[str]:
    likely = _called(headers, _CELLS) or _called(headers, _GROUPINGS)
    if len(likely) == 1:
        return likely
    for header in [] if likely else headers:
        fields = table.columns[header][:_SAMPLE].tolist()
        if 1 < len(set(fields)) <= len(fields) / 5 and not _mostly(table, header, _is_number):
            likely.append(header)
    if likely:
        table.notes.append(
            f"all losses were fitted as one cell, though {_listed(likely)} could divide them; "
            f"{table.spell('cell', likely[0])} does that"
        )
    return []


def _only(table: Table, role: str, likely: list[str]) -> str:
    if len(likely) == 1:
        return likely[0]
    what = "the date or year" if role == "date" else "the amount"
    if likely:
        raise table.error(f"{what} could be in {_listed(likely)}; name one, as in {table.spell(role, likely[0])}")
    option = table.spell(role, "COLUMN")
    raise table.error(
        f"no column seems to hold {what}; name it with {option}. The columns are {_listed(table.headers)}"
    )


def _listed(headers: Sequence[str]) -> str:
    return ", ".join(map(repr, headers))


def _words(header: str) -> set[str]:
    """Of "GrossLoss2012 (EUR)": gross, loss and eur."""
    return set(map(normalise, re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header))))


def _called(headers: list[str], names: Sequence[str]) -> list[str]:
    return [header for header in headers if normalise(header) in names]


def _holding(headers: list[str], names: Sequence[str]) -> list[str]:
    """Headers with one of the names as a word, or at the end of a compound such as Schadendatum."""
    endings = tuple(name for name in names if len(name) > 3)
    return [header for header in headers if any(word in names or word.endswith(endings) for word in _words(header))]


def _is_number(field: object) -> bool:
    return not np.isnan(readings(field)[:2]).all()


def _is_date(field: object) -> bool:
    return not all(np.isnat(span_of(field, order).first) for order in ("dmy", "mdy"))


def _mostly(table: Table, header: str, test: Callable[[object], bool]) -> bool:
    fields = [field for field in table.columns[header][:_SAMPLE].tolist() if field != ""]
    return 2 * sum(map(test, fields)) > len(fields)
