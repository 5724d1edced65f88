"""Keeps credentials out of everything that is printed or saved."""

import os
import re

_SECRET_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "FSSPEC_S3_KEY",
    "FSSPEC_S3_SECRET",
)
_SHORTEST_SECRET = 8  # replacing a dummy such as "test" would mangle ordinary paths
# A secret key may hold a slash, so with a password the user part runs to the @.
_USER_PART = re.compile(r"(?<=://)(?:[^\s/@:]+:(?!\d+/)[^\s@]*|[^\s/@]+)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"=]*=[^\s'\"]*")


def redact(text: str) -> str:
    """Remove the user, password and query from each URL in `text`, and any key that is set in the environment."""
    text = _QUERY.sub(r"\1", _USER_PART.sub("", text))
    for name in _SECRET_VARIABLES:
        if len(secret := os.environ.get(name, "")) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text
