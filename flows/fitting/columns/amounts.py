"""Which column holds the amounts, and whether any other rivals it."""

import re

import numpy as np

from ...tables import Table, normalise
from .contents import Content, Contents
from .headers import (
    IDENTIFIERS,
    Amount,
    as_amount,
    holds,
    listed,
    may_be_whole,
    may_name_codes,
    may_serve_alone,
    names_loss,
    names_standing,
    words_of,
)

_FIGURE = re.compile(r"\W{0,2}\d[\d.,' ]*(?:[^\W\d]{1,8}\W?)?")


def likely_amounts(table: Table, contents: Contents) -> tuple[list[str], bool]:
    """The columns that may hold the amounts, the likeliest first, and whether that one can be taken unasked."""
    kinds = {header: as_amount(header) for header in contents}
    sums = _sums(table, contents, kinds)
    likely = [header for header in sums if kinds[header] != Amount.NOT]
    # Amounts such as "12k" must stop the fit at their rows, and not leave the field to another column.
    named = [header for header in contents if kinds[header] in (Amount.PLAINLY, Amount.POSSIBLY)]
    if unread := [header for header in named if not contents[header].numeric and _mostly_figures(contents[header])]:
        return [*unread, *likely], not likely and len(unread) == 1 and kinds[unread[0]] == Amount.PLAINLY

    alone = [header for header in sums if not holds(header, IDENTIFIERS)]
    if len(alone) == 1 and may_serve_alone(alone[0]) and not contents[alone[0]].monotone:
        table.notes.append(_for_want_of_others(alone[0]))
        return alone, True
    if not likely:
        return [], False

    best, *others = likely
    content = contents[best]
    # A header may mislead, as "Amount in company code" does. Its numbers then show it for the whole of the loss.
    wholes = [
        header
        for header in sums
        if kinds[header] == Amount.NOT and may_be_whole(header) and contents[header].exceeds(content)
    ]
    may_run = content.monotone and (kinds[best] == Amount.UNKNOWN or "total" in words_of(best))
    if kinds[best] == Amount.IN_PART or may_run or wholes:
        return [*likely, *wholes], False
    if others:
        plain = kinds[best] == Amount.PLAINLY and not content.coded
        if not (plain and all(_is_no_rival(other, best, contents) for other in others)):
            return likely, False
        advice = f"{table.spell('amount', others[0])} changes that"
        table.notes.append(f"the amounts were taken from {best!r}, and not {listed(others)}; {advice}")
    elif kinds[best] == Amount.UNKNOWN:
        table.notes.append(_for_want_of_others(best))
    return likely, True


def _sums(table: Table, contents: Contents, kinds: dict[str, Amount]) -> list[str]:
    """The columns whose numbers could be losses, by how far their headers say so."""
    found: list[str] = []
    numeric = [header for header in contents if contents[header].numeric]
    for header in sorted(numeric, key=lambda header: (kinds[header].value, not names_loss(header))):
        content = contents[header]
        no_loss = content.blank or content.counter or (content.coded and may_name_codes(header))
        running = any(content.totals(contents[other]) for other in numeric if other != header)
        copy = any(np.array_equal(table.columns[header], table.columns[other]) for other in found)
        if not (no_loss or running or copy):
            found.append(header)
    return found


def _is_no_rival(other: str, plain: str, contents: Contents) -> bool:
    """Beside a header that plainly names the amount."""
    restated = re.fullmatch(rf"{normalise(plain)}(19|20)\d\d", normalise(other))  # in one year's prices
    unrelated = as_amount(other) == Amount.UNKNOWN and not contents[other].moves_with(contents[plain])
    standing = names_standing(other) and not contents[other].exceeds(contents[plain])
    return bool(restated) or unrelated or standing


def _for_want_of_others(header: str) -> str:
    return f"the amounts were taken from {header!r}, as the only column whose numbers could be losses"


def _mostly_figures(content: Content) -> bool:
    """Whether the fields start as a sum of money does, unlike a description or a reference such as 2020-17."""
    return 2 * sum(bool(_FIGURE.fullmatch(str(field))) for field in content.fields) > content.filled
