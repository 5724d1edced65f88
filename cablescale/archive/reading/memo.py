"""Remember what reading the samples showed, for as long as their files do not change."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class Memo:
    """A question must name the version of the files that it is about. Answers are plain JSON values."""

    def __init__(self, stored: bytes | None = None) -> None:
        self._earlier: dict[str, Any] = {}
        self._asked: dict[str, Any] = {}
        with suppress(ValueError, TypeError):  # absent or damaged
            self._earlier = dict(json.loads(stored or b""))

    def recall(self, question: object, find_out: Callable[[], Any]) -> Any:
        key = _key(question)
        if key not in self._asked:
            self._asked[key] = self._earlier[key] if key in self._earlier else find_out()
        return self._asked[key]

    def forget(self, question: object) -> None:
        self._asked.pop(_key(question), None)

    def to_bytes(self) -> bytes:
        """Only the questions that were asked this time."""
        return json.dumps(self._asked, sort_keys=True).encode()


def _key(question: object) -> str:
    return hashlib.sha256(repr(question).encode()).hexdigest()[:24]
