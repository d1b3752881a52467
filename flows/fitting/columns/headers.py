"""What a column's header says that it holds. Words are written as `normalise` leaves them."""

import enum
import re
from collections.abc import Iterable
from itertools import pairwise

from ...tables import normalise
from ...tables.numbers import CURRENCY


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LOSS = _words("loss losses incurred ultimate schaden verlust perte perdida perdita")
_SUM = _words("amount amt betrag hohe montant importe importo bedrag belop belopp belob kwota")
#: Sums that may be the loss, though the word leaves room for doubt.
_MAYBE = _words("claim claims severity size paid payment payments cost costs value gross net total debit valor aufwand")
#: What is still to be paid, or stands in an account. Beside a plain amount it cannot be the loss.
_STANDING = _words("outstanding os reserve reserves reserved provision provisions ibnr ruckstellung balance saldo")
_RUNNING = _words("balance saldo cumulative cum running ytd")
#: Sums that are a part or another measure of the loss.
_PART = _STANDING | _RUNNING | _words("potential claimed credit")
#: Sums that go with a loss, and are the loss only where there is nothing else.
_SIDE = _words("reinsurance ceded alae expense expenses fee fees tax vat")
RECOVERIES = _words("recovery recoveries recovered salvage subrogation regress recours")
LIMITS = _words("limit cap deckungssumme plafond")
THRESHOLDS = _words("deductible threshold retention attachment excess franchise selbstbehalt")
IDENTIFIERS = _words("id no nr nbr num number nummer numero ref reference key")
#: Sums that may be larger than the loss, and grow with it.
_SIZES = LIMITS | _words("insured premium pramie exposure revenue turnover payroll salary income asset assets")
_NO_LOSS = (
    IDENTIFIERS
    | RECOVERIES
    | THRESHOLDS
    | _SIDE
    | _SIZES
    | _words(
        "code count seq sequence index row zip postcode account voucher document centre center phone flag type "
        "rate fx ratio factor percent pct share score rating age days lag delay duration deaths injuries "
        "latitude longitude lat lon currency ccy"
    )
)
#: These join a loss to something else, as in "loss before recoveries".
_JOINS = _words("before after incl including excl excluding less plus with without and vor nach")
_JOINING = {("net", "of"), ("gross", "of"), ("loss", "of")}
#: What an identifier must name, if its repeats are to mean that rows repeat an event.
_EVENTS = _words("event claim loss incident occurrence case schaden ereignis sinistre")

_DAYS = _words("date dt datum fecha data dato timestamp time day when")
_YEARS = _words("year yr jahr annee ano anno jaar exercice")
_PERIODS = _words("period month quarter")
_OCCURRED = _words(
    "loss accident occurrence occurred event incident dol ay origin schaden ereignis sinistre survenance"
)
#: Dates in the life of a loss, other than the day that it happened.
_LATER = _words(
    "report reported reporting notified notification discovery discovered detection detected booking booked posting "
    "posted accounting entry entered created opened open transaction payment paid settled settlement closed close "
    "end value fiscal underwriting uw uwy policy recovery effective review reviewed melde buchung declaration"
)
#: Dates that say nothing of when a loss happened.
_UNRELATED = _words(
    "valuation valued evaluation asof asat extract extracted export exported snapshot run print printed load loaded "
    "update updated modified changed birth dob inception expiry expiration renewal due built construction "
    "model vehicle development dev stichtag"
)
_FILLERS = _words("of in de du claim calendar")

CELLS = _words("cell cellname riskcell unitofmeasure uom")
GROUPINGS = _words(
    "businessline lineofbusiness lob line businessunit unit eventtype risktype losstype type riskcategory category "
    "class peril segment sparte kategorie categorie"
)
CURRENCIES = _words("currency ccy wahrung devise valuta moneda")
#: Headers that mark a table of losses.
EXPECTED = (*_LOSS, *_SUM, *_MAYBE, *_DAYS, *_YEARS, *CELLS, "lossamount", "claimamount", "occurred", "period")

_KNOWN = (_LOSS | _SUM | _MAYBE | _PART | _NO_LOSS | _JOINS | _EVENTS | _DAYS | _YEARS | _PERIODS | _OCCURRED) | (
    _LATER | _UNRELATED | _FILLERS | CURRENCIES
)
#: Endings by which a compound word is known, such as Rechnungsbetrag. Shorter ones end too many other words.
_ENDINGS = _LOSS | _SUM | CURRENCIES | _words("datum jahr nummer date year cost paid")
#: A longer run of letters is not searched for the words in it.
_LONGEST = 40
_MONEY = "\N{CURRENCY SIGN}"
#: Signs and phrases, with the word that each stands for. "100%" is the whole loss, before any share.
_SIGNS = {
    "#|№|n[°º]": "no",
    r"100\s*%": "gross",
    "%": "percent",
    "[&+]": "and",
    r"\bas[\W_]*(of|at)(?![a-z])": "asof",
    r"year[\W_]*to[\W_]*date": "ytd",
    r"to[\W_]*date": "",
    r"(?<![a-z])in[\W_].*(currency|ccy|curr\b)": _MONEY,
}


class Amount(enum.Enum):
    """How far a header names the amount of a loss."""

    PLAINLY = enum.auto()
    POSSIBLY = enum.auto()
    IN_PART = enum.auto()
    UNKNOWN = enum.auto()
    NOT = enum.auto()


class Date(enum.Enum):
    """Which date a header names."""

    OCCURRED = enum.auto()
    #: Just "date" or "year".
    BARE = enum.auto()
    UNKNOWN = enum.auto()
    LATER = enum.auto()
    UNRELATED = enum.auto()


def words_of(header: str) -> list[str]:
    """
    >>> words_of("GrossLoss2012 (EUR)"), words_of("CLAIMNO"), words_of("Loss #"), words_of("Paid to date")
    (['gross', 'loss', '¤'], ['claim', 'no'], ['loss', 'no'], ['paid'])
    """
    text = re.sub("(?<=[a-z])(?=[A-Z])|(?<=ID)(?=[a-z])", " ", header)
    for sign, word in _SIGNS.items():
        text = re.sub(sign, f" {word} ", text, flags=re.IGNORECASE)
    text = CURRENCY.sub(f" {_MONEY} ", text)
    words = (word if word == _MONEY else normalise(word) for word in re.findall(rf"{_MONEY}|[^\W\d_]+", text))
    return [part for word in words for part in _parts(word) or _by_ending(word)]


def _parts(word: str) -> list[str]:
    """The known words that this one is made of, if it is. German joins them with an s."""
    if word in _KNOWN:
        return [word]
    for cut in range(len(word) - 2, 1, -1) if len(word) <= _LONGEST else ():
        if word[:cut] in _KNOWN and (rest := _parts(word[cut:]) or _parts(word[cut:].removeprefix("s"))):
            return [word[:cut], *rest]
    return []


def _by_ending(word: str) -> list[str]:
    ending = max((ending for ending in _ENDINGS if len(ending) > 3 and word.endswith(ending)), key=len, default="")
    return list(filter(None, [word.removesuffix(ending), ending]))


def as_amount(header: str) -> Amount:
    words = [word for word in words_of(header) if word != _MONEY]
    held = set(words)
    sums = held & (_LOSS | _SUM | _MAYBE | _PART)
    if held & _SUM:  # "Amount (local currency)" is a sum, and "Loss currency" is not
        held -= CURRENCIES
    if held & _NO_LOSS:
        joined = held & _JOINS or any(pair in _JOINING for pair in pairwise(words))
        ends_in_loss = [word for word in words if word not in _SUM][-1] in _LOSS and not held & IDENTIFIERS
        return Amount.IN_PART if sums and (joined or ends_in_loss) else Amount.NOT
    if held & (_DAYS | _YEARS | _PERIODS):
        return Amount.IN_PART if sums else Amount.NOT
    if held & _PART:
        return Amount.IN_PART
    if held & (_LOSS | _SUM) and held <= _LOSS | _SUM | _FILLERS | {"gross"}:
        return Amount.PLAINLY
    return Amount.POSSIBLY if sums or _MONEY in words_of(header) else Amount.UNKNOWN


def may_serve_alone(header: str) -> bool:
    """Whether it names a sum that is the loss only if the table has no other, as "Provision" and "Legal fees" do."""
    held, kind = set(words_of(header)), as_amount(header)
    beside = bool(held & _SIDE) and held & _NO_LOSS <= _SIDE
    return (kind == Amount.IN_PART or beside) and not held & _RUNNING and not names_time(header)


def may_be_whole(header: str) -> bool:
    """Whether it speaks of a sum that is no limit or measure of size, whatever else it says."""
    return holds(header, _LOSS | _SUM | _MAYBE) and not holds(header, _SIZES)


def names_standing(header: str) -> bool:
    """Whether it is like "Reserve" or "Balance", and unlike "Paid and reserved"."""
    return holds(header, _STANDING) and not holds(header, _JOINS | {"total", "paid", "incurred", "ultimate"})


def names_loss(header: str) -> bool:
    return holds(header, _LOSS)


def may_name_codes(header: str) -> bool:
    """Whether it leaves room for grades or serial numbers, as "Severity" and "Claim" do, and "Cost" does not."""
    kind = as_amount(header)
    return kind != Amount.PLAINLY and (
        kind != Amount.POSSIBLY or set(words_of(header)) <= {"claim", "claims", "severity"}
    )


def as_date(header: str) -> Date:
    held = set(words_of(header))
    for kind, words in ((Date.UNRELATED, _UNRELATED), (Date.LATER, _LATER), (Date.OCCURRED, _OCCURRED)):
        if held & words:
            return kind
    return Date.BARE if names_time(header) and held <= _DAYS | _YEARS | _PERIODS | _FILLERS else Date.UNKNOWN


def names_time(header: str) -> bool:
    return holds(header, _DAYS | _YEARS | _PERIODS | {"ay", "uwy", "dol", "occurred", "occurrence"})


def names_year(header: str) -> bool:
    return holds(header, _YEARS)


def names_event(header: str) -> bool:
    """Whether it is like "Event ID", "Claim" or "Ref", and unlike "Policy No"."""
    held = set(words_of(header))
    return bool(held) and held <= IDENTIFIERS | _EVENTS | {"code"} and held != {"code"}


def holds(header: str, words: frozenset[str]) -> bool:
    return not words.isdisjoint(words_of(header))


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
