"""Dates as people write them, and the years, quarters and months that stand in for dates."""

import datetime
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

ORDERS = ("dmy", "mdy", "ymd")

# English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b|^fy")
_TIME = re.compile(r"(?:t|,?\s+|:)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]m)?\s*(?:[a-z]{1,4})?(?:[-+]\d\d:?\d*)?$")
_QUARTER = re.compile(r"(?P<year>\d{4})\W?q(?P<quarter>[1-4])|q(?P<first>[1-4])\W?(?P<last>\d{4})")
DAY = np.timedelta64(1, "D")
#: Spreadsheets count days from here. Serial numbers are taken from 1927 to 2119.
_SERIAL_ORIGIN, _SERIALS = np.datetime64("1899-12-30"), range(10_000, 80_000)
#: POSIX's rule: 69 is 1969 and 68 is 2068.
_CENTURY_PIVOT = 69
_NOT_A_DATE = np.datetime64("NaT", "D")


class Span(NamedTuple):
    """The days that a date stands for: one, or those of a month, a quarter or a year."""

    first: np.datetime64
    #: The day after the last.
    stop: np.datetime64


NO_SPAN = Span(_NOT_A_DATE, _NOT_A_DATE)


def without_time(value: Any) -> Any:
    """The day as written, whatever the time zone."""
    if isinstance(value, datetime.datetime):
        return value.date()
    return _TIME.sub("", value.lower()) if isinstance(value, str) and ":" in value else value


def span_of(value: Any, order: str) -> Span:
    """`order` applies only where the spelling leaves it open."""
    try:
        if isinstance(value, datetime.date):
            return _day(value.year, value.month, value.day)
        return _from_text(_plain(str(without_time(value))), order)
    except (ValueError, OverflowError):
        return NO_SPAN


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.lower())
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _FILLER.sub("", re.sub("[年月日]", " ", text)).strip(" ,'")


def _from_text(text: str, order: str) -> Span:
    if number := re.fullmatch(r"(\d+)(?:[.,](\d+))?", text):
        whole, fraction = number.groups("")
        if len(whole) == 5 and int(whole) in _SERIALS:
            return Span(day := _SERIAL_ORIGIN + int(whole) * DAY, day + DAY)
        if not fraction.strip("0"):
            return _from_digits(whole, order)
        if len(fraction) != 4:  # 03.2020 is a month, but 2020.5 could be May or midsummer
            return NO_SPAN
    if quarter := _QUARTER.fullmatch(text):
        return _months(int(quarter["year"] or quarter["last"]), 3 * int(quarter["quarter"] or quarter["first"]) - 2, 3)
    if re.search(r"[^a-z\d\s./,'-]|^-", text):
        return NO_SPAN
    words, parts = re.findall("[a-z]+", text), re.findall(r"\d+", text)
    if words:
        (word,) = words
        return _with_month(_month_named(word), parts, order)
    if len(parts) == 2:
        month, year = sorted(parts, key=len)
        return _months(int(year), int(month), 1) if len(year) == 4 and len(month) < 3 else NO_SPAN
    if parts and len(parts[0]) == 4:
        order = "ymd"
    named = dict(zip(order, parts, strict=True))
    return _day(_year(named["y"]), int(named["m"]), int(named["d"]))


def _from_digits(digits: str, order: str) -> Span:
    if len(digits) <= 4:
        return _months(int(digits), 1, 12)
    if len(digits) == 6 and digits.startswith(("19", "20")):
        return _months(int(digits[:4]), int(digits[4:]), 1)
    if len(digits) != 8:
        return NO_SPAN
    if digits.startswith(("19", "20")) and int(digits[4:6]) <= 12:
        return _day(int(digits[:4]), int(digits[4:6]), int(digits[6:]))
    return _from_text(f"{digits[:2]}/{digits[2:4]}/{digits[4:]}", order)


def _with_month(month: int, parts: list[str], order: str) -> Span:
    if len(parts) == 1:
        return _months(_year(parts[0]), month, 1)
    day, year = parts
    if len(day) == 4 or (order == "ymd" and len(year) < 4):
        day, year = year, day
    return _day(_year(year), month, int(day))


def _month_named(word: str) -> int:
    (month,) = (
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    )
    return month


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= _CENTURY_PIVOT else 2000)


def _day(year: int, month: int, day: int) -> Span:
    return Span(first := np.datetime64(datetime.date(year, month, day)), first + DAY)


def _months(year: int, month: int, count: int) -> Span:
    if not 1 <= month <= 12:
        raise ValueError(month)
    first = np.datetime64(12 * (year - 1970) + month - 1, "M")
    return Span(first.astype("datetime64[D]"), (first + np.timedelta64(count, "M")).astype("datetime64[D]"))
