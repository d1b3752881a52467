"""Numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5, with currency signs, brackets or a per cent sign."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

#: Among fewer rows, one may equal the sum of the others by chance.
TELLING_ROWS = 8
#: What programs write for a missing value. A dash is not here, since accountants write it for zero.
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none"})

_CODES = (
    "AED|ARS|AUD|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|KWD|MAD|MXN|MYR|"
    "NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
CURRENCY = re.compile(
    rf"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[¢-¥฿\u20a0-\u20c0円元]|(?<![a-z])(?:{_CODES}|euros?|kr|s?fr|rs|zł|kč|ft)(?![a-z])\.?",
    re.IGNORECASE,
)
# Short cuts for the commonest fields: one mark that cannot separate thousands, or none; and only digits and marks.
_PLAIN = re.compile(r"-?(?:[0-9]{4,}(?:([.,])[0-9]+)?|[0-9]{1,3}(?:([.,])(?:[0-9]{1,2}|[0-9]{4,}))?)")
_BARE = re.compile(r"[0-9.,]+")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of three, or India's groups of two before the last three.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{group} '])\d{{3}}(?:(?P=gap)\d{{3}})*|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:{decimal}\d*)?|{decimal}\d+)(?:e[-+]?\d+)?", re.IGNORECASE)


_WITH_POINT, _WITH_COMMA = _grammar(r"\.", ","), _grammar(",", r"\.")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", '"), str.maketrans(",", ".", ". '")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'", "\x00\u200b\u200e\u200f\ufeff")


class Readings(NamedTuple):
    """A value under each decimal mark; NaN where it is no number under that mark."""

    point: float
    comma: float
    currency: str = ""


_NO_NUMBER = Readings(math.nan, math.nan)


def readings(value: Any) -> Readings:
    if not isinstance(value, str):
        numeric = isinstance(value, float | Real | Decimal) and not isinstance(value, bool)
        return Readings(float(value), float(value)) if numeric else _NO_NUMBER
    if plain := _PLAIN.fullmatch(value):
        mark, number = plain[1] or plain[2], float(value.replace(",", "."))
        return Readings(math.nan if mark == "," else number, math.nan if mark == "." else number)
    if _BARE.fullmatch(value):
        return _from_digits(value)
    text = unicodedata.normalize("NFKC", value).translate(_TYPOGRAPHY).strip().lstrip("'")
    if text.lower() in ("inf", ".inf", "infinity", "∞"):
        return Readings(math.inf, math.inf)
    currency = ""
    if sign := CURRENCY.search(text):
        before, after = text[: sign.start()].strip(), text[sign.end() :].strip()
        if before.strip("(+-") and after.strip(")-"):
            return _NO_NUMBER
        currency, text = sign.group().rstrip(".").upper(), before + after
    return _from_digits(*_sign_and_scale(text), currency)


def _from_digits(text: str, divisor: int = 1, currency: str = "") -> Readings:
    return Readings(
        float(text.translate(_FROM_POINT)) / divisor if _WITH_POINT.fullmatch(text) else math.nan,
        float(text.translate(_FROM_COMMA)) / divisor if _WITH_COMMA.fullmatch(text) else math.nan,
        currency,
    )


def _sign_and_scale(text: str) -> tuple[str, int]:
    """The digits, and what they are to be divided by."""
    divisor = 1
    if text.endswith("%"):
        divisor, text = 100, text[:-1].rstrip()
    if text.endswith((",-", ".-")):  # a whole amount, in northern and central Europe
        text = text[:-1]
    if text.startswith("(") and text.endswith(")"):
        return text[1:-1].strip(), -divisor
    if text.startswith("-"):
        return text[1:].lstrip(), -divisor
    if text.endswith("-"):
        return text[:-1].rstrip(), -divisor
    return text.removeprefix("+"), divisor


def totals_in(values: np.ndarray) -> np.ndarray:
    """Marks the first or the last of a column's numbers, if it is the sum of the others."""
    found, ends = np.zeros(len(values), bool), values[[0, -1]]
    found[[0, -1]] = np.isclose(2 * ends, np.nansum(values), rtol=1e-7, atol=0) & (ends > 0)
    return found
