"""Dates and elapsed times, which each library and program spells in its own way."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

_CLOCK = r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)"
_ELAPSED = re.compile(rf"(?:(-?[0-9]+) days?,? ?)?(?:\+?{_CLOCK})?")
_ISO_ELAPSED = re.compile(
    r"(-?)P(?=.*[DHMS]$)(?:([0-9]+)D)?(?:T(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9]+\.?[0-9]*)S)?)?"
)
_MOMENT = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2})"
    r"(?:[T ]([0-9]{2}:[0-9]{2})(:[0-9]{2})?(\.[0-9]+)?(Z|[-+][0-9]{2}:?[0-9]{2})?)?"
)


def elapsed_days(text: str) -> float | None:
    """Return the days in a time such as "2 days 06:00:00", "6:00:00" or "PT6H", or None if it is no time."""
    if text and (match := _ELAPSED.fullmatch(text)):
        sign, parts = "", match.groups()
    elif match := _ISO_ELAPSED.fullmatch(text):
        sign, parts = match[1], match.groups()[1:]
    else:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in parts)
    return (-1 if sign else 1) * (86400 * days + 3600 * hours + 60 * minutes + seconds) / 86400


def are_elapsed(texts: Sequence[str]) -> bool:
    """Tell times that a program wrote from labels such as "7 days" and "9:00:00", which a person may have."""
    return (len(texts) > 6 and "day" in texts[0]) or any(map(_is_written_by_program, texts))


def _is_written_by_program(text: str) -> bool:
    return text == "1 days" or "T" in text or ("day" in text and ":" in text)


def elapsed_text(time: datetime.timedelta) -> str:
    """Write an elapsed time as `elapsed_days` reads it."""
    return f"{time.days} days {time - datetime.timedelta(time.days)}"


def plain_moments(texts: list[str]) -> list[str]:
    """Spell dates and times one way: no "T", no zeros after the seconds, and no time of day at midnight."""
    if not any(map(_MOMENT.fullmatch, texts[:20])):
        return texts
    return [_plain_moment(match) if (match := _MOMENT.fullmatch(text)) else text for text in texts]


def _plain_moment(match: re.Match[str]) -> str:
    date, minutes, seconds, fraction, zone = match.groups("")
    clock = f" {minutes or '00:00'}{seconds or ':00'}{fraction.rstrip('0').rstrip('.')}"
    zone = "+00:00" if zone == "Z" else zone and f"{zone[:3]}:{zone[-2:]}"
    return date if clock == " 00:00:00" and not zone else date + clock + zone


def days_of(labels: Sequence[str]) -> np.ndarray | None:
    """Return the days since 1970 of labels such as 2024-03-01, or None unless all are dates."""
    if not all(map(_MOMENT.fullmatch, labels)):
        return None
    try:
        moments = [datetime.datetime.fromisoformat(label) for label in labels]
    except ValueError:
        return None
    return (
        np.array([moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() for moment in moments])
        / 86400
    )
