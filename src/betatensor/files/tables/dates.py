"""Labels that are dates, times of day, months or weekdays, put in the order of time."""

import re
from typing import Any

import numpy as np

from ...extras import require

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
# A name may be cut anywhere after its third letter, as in Sept and Thurs.
_SHORT_NAMES = {
    name[:length]: name[:3]
    for name in [*_MONTHS.split(), *_WEEKDAYS]
    for length in range(3, len(name) + 1)
}
_WEEKDAY_NUMBERS = {name[:3]: number for number, name in enumerate(_WEEKDAYS)}
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:[\d:.]+Z?)?)?")
_CLOCK = re.compile(
    r"(?:^|\s)(\d\d?|\d+(?=:\d\d:))(?=:|\s?[ap])(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?\s?(?:([ap])\.?m\.?)?$"
)
_VERSION = re.compile(r"(\d\.\d\d?|\d\d\.\d)\.\d\d|\d+\.\d+")  # 1.2.10, unlike 01.02.10
_SWAPPED = {"%m %d %Y": "%d %m %Y", "%m %d %y": "%d %m %y"}
_FORMATS = (
    *("%Y %m %d", "%Y %b %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y"),
    *("%Y %m", "%Y %b", "%m %Y", "%b %Y", "%b %d", "%d %b", "%b %y", "%b"),
)


def in_time_order(texts: list[str], mode: str, dayfirst: bool | None) -> list[str] | None:
    """`texts` from early to late, or None unless all are times that are written alike."""
    if all(map(_ISO.fullmatch, texts)):
        return sorted(texts)
    # The first text alone spares a long list of names the work.
    if texts[0].isdecimal() or not _readings(texts[:1]) or not (readings := _readings(texts)):
        return None
    orders = {form: np.argsort(times, kind="stable").tolist() for form, times in readings.items()}
    for month_first, day_first in _SWAPPED.items():
        if month_first in orders and day_first in orders:
            if dayfirst is None and orders[month_first] != orders[day_first]:
                raise ValueError(
                    f"The order of the dates under {mode!r}, such as {texts[-1]!r}, depends on "
                    "whether the day or the month comes first. Set dayfirst to True or False."
                )
            del orders[month_first if dayfirst else day_first]
    return [texts[position] for position in next(iter(orders.values()))]


def _readings(texts: list[str]) -> dict[str, Any]:
    """The time of each text in seconds, for each format that fits all, the likeliest first."""
    pd = require("pandas", "tables")
    days, clocks = zip(*map(_day_and_seconds, texts), strict=True)
    seconds = np.array(clocks)
    if not any(days):
        return {"clock": seconds} if all(_CLOCK.search(text.lower()) for text in texts) else {}
    if all(day in _WEEKDAY_NUMBERS for day in days):
        return {"weekday": seconds + [86400 * _WEEKDAY_NUMBERS[day] for day in days]}
    if any(map(_VERSION.fullmatch, texts)):
        return {}
    # Spreadsheets write January 2024 as Jan-24.
    likeliest = [*_SWAPPED, *_SWAPPED.values(), *["%b %y"] * ("-" in texts[0])]
    readings = {}
    for form in dict.fromkeys([*likeliest, *_FORMATS]):
        year, leap_year = ("", "") if "%y" in form.lower() else (" %Y", " 2000")
        dates = pd.to_datetime([day + leap_year for day in days], "coerce", format=form + year)
        if not dates.hasnans:
            readings[form] = seconds + dates.as_unit("s").asi8
    return readings


def _day_and_seconds(text: str) -> tuple[str, float]:
    """Turn "Tuesday, 2 January 2024 1:00 AM" into "2 jan 2024" and 3600."""
    text, seconds = text.lower(), 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half = clock.groups()
        hours = int(hour) if half is None else int(hour) % 12 + (12 if half == "p" else 0)
        seconds = 3600 * hours + 60 * int(minute or 0) + float(second or 0)
        text = text[: clock.start()]
    words = [_SHORT_NAMES.get(word, word) for word in re.findall(r"[^\s,./-]+", text)]
    if len(words) > 1 and words[0] in _WEEKDAY_NUMBERS:
        del words[0]
    return " ".join(words), seconds
