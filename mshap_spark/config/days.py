"""The day that a run stands for. Days are in UTC."""

from datetime import UTC, date, datetime, time, timedelta

from mshap_spark.errors import InputError


def today() -> date:
    return datetime.now(UTC).date()


def end_of(day: date) -> datetime:
    return datetime.combine(day + timedelta(days=1), time(), UTC)


def read_day(given: date | str) -> date:
    """Parse --as-of. A future day is refused, since its run would stay the book's latest until then.

    Tomorrow is allowed: east of UTC, it may be that day already.
    """
    try:
        day = given.date() if isinstance(given, datetime) else date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f"--as-of takes a day such as 2026-10-05, not {given!r}.") from None
    if day > today() + timedelta(days=1):
        raise InputError(f"--as-of {day} is in the future. Give the day that the portfolio stands for.")
    return day
