"""Dates that can be read in only one way: the year comes first, or the month has its name."""

import re
from datetime import UTC, datetime

# Not from `calendar`, whose names follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_YEAR, _DAY, _NAME = r"(?P<year>\d{4})", r"(?P<day>\d\d?)", r"(?P<month>[a-z]{3,9})\.?"
_TIME = r"(?:[T ](?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
_FORMS = [
    re.compile(form + _TIME, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/](?P<month>\d\d?)[-/]{_DAY}",  # 2024-01-31
        rf"{_DAY}[- ]?{_NAME}[- ]?{_YEAR}",  # 31 Jan 2024, and Stata's 31jan2024
        rf"{_NAME} {_DAY},? {_YEAR}",  # January 31, 2024
    )
]
_DOUBTFUL = re.compile(
    rf"\d\d?([-/.])\d\d?\1(?:\d\d){{1,2}}{_TIME}(?: ?[AP]M)?|\d\d?-[A-Z][a-z]{{2}}-\d\d"
)


def is_doubtful_date(text: str) -> bool:
    """Whether a text is a date that does not show which of its numbers is which, as 01/02/2024."""
    return bool(_DOUBTFUL.fullmatch(text))


def date_of(text: str) -> datetime | None:
    """The date and time that a text spells, if it does. One with a time zone is put in UTC."""
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if found is None or (month := _MONTHS.get(found["month"].lower())) is None:
        return None
    hour, _, rest = (found["time"] or "00:00").partition(":")
    zone = (found["zone"] or "").upper().replace("UTC", "Z")
    try:
        date = datetime.fromisoformat(
            f"{found['year']}-{month:02}-{found['day']:0>2}T{hour:0>2}:{rest}{zone}"
        )
        return date.astimezone(UTC) if zone else date
    except (ValueError, OverflowError):  # such as 30 February
        return None
