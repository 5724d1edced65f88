"""What the pictures of an event depend on: its box and its band. Its peak, kind and vessel may change without them."""

import math
from typing import Any, NamedTuple

from cablescale.calibration.templates import TEMPLATES
from cablescale.pictures.picture import Box

_MARGIN = 0.25  # of an event's length, to each side
_LOAD_MARGIN = 0.5  # a load is measured against the level before it
_MARGIN_CHANNELS = 20
# By the catalog's `test`, the first template of the activity map that shows a change of the mean.
_TEMPLATES = {template.test: template.name for template in reversed(TEMPLATES)}


class Subject(NamedTuple):
    box: Box
    band_hz: tuple[float, float] | None  # None if the catalog gives none
    template: str | None  # of a steady change, which has no band

    @classmethod
    def of(cls, event: Any) -> "Subject":
        """`event` is a row of the catalog."""
        box = Box(event.start_time.value, event.end_time.value, float(event.start_m), float(event.end_m))
        if 0 <= event.low_hz < event.high_hz < math.inf:
            return cls(box, (float(event.low_hz), float(event.high_hz)), None)
        of_kind = _TEMPLATES["point load"] if event.kind == "sustained" else None
        return cls(box, None, _TEMPLATES.get(event.test, of_kind))

    def frame(self, least_margin_s: float, spacing_m: float) -> Box:
        """The event, with enough around it to show what is usual there."""
        start_ns, end_ns, start_m, end_m = self.box
        share = _LOAD_MARGIN if self.template else _MARGIN
        margin_ns = round(max(share * (end_ns - start_ns), least_margin_s * 1e9))
        margin_m = max(_MARGIN * (end_m - start_m), _MARGIN_CHANNELS * spacing_m)
        return Box(start_ns - margin_ns, end_ns + margin_ns, start_m - margin_m, end_m + margin_m)
