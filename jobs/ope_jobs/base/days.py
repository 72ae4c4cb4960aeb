"""Local days as spans of absolute time."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo


def day_bounds(day: date, timezone: str) -> tuple[datetime, datetime]:
    """The day's first instant and the next day's, in UTC: 23 or 25 hours apart twice a year."""
    start, end = (
        datetime.combine(day + timedelta(days=n), time(), ZoneInfo(timezone)) for n in (0, 1)
    )
    return start.astimezone(UTC), end.astimezone(UTC)


def days_between(first: date, last: date) -> list[date]:
    """Every day of the range, ends included."""
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]


def micros(value: datetime | timedelta) -> int:
    """Microseconds: of a duration, or since the epoch."""
    if isinstance(value, datetime):
        value = value - datetime(1970, 1, 1, tzinfo=UTC)
    return value // timedelta(microseconds=1)
