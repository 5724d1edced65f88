"""Reads ISO 8601 times to the nanosecond."""

import re
from datetime import UTC, datetime, timedelta

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LIMIT_NS = 2**63 - 1


def iso_to_ns(text: str) -> int:
    """Nanoseconds since 1970 of an ISO 8601 time. A time with no zone is UTC."""
    try:
        moment = datetime.fromisoformat(re.sub(r"\s*UTC$", "", text.strip()))
    except ValueError:
        raise ValueError(f"{text!r} is not an ISO 8601 time such as 2024-05-01T12:00:00Z") from None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    finer = re.search(r"[.,]\d{6}(\d{1,3})", text)  # datetime stops at microseconds
    ns = (moment - _UNIX_EPOCH) // timedelta(microseconds=1) * 1000 + (int(finer[1].ljust(3, "0")) if finer else 0)
    if abs(ns) > _LIMIT_NS:
        raise ValueError(f"{text!r} lies outside the years 1678 to 2261")
    return ns
