"""Calibration files, as `calibrate` writes them and `--calibration` reads them."""

import os
from dataclasses import fields

from cablescale.calibration.records import Calibration
from cablescale.calibration.storage import dumps, loads
from cablescale.core.files.redaction import redact
from cablescale.core.files.storage import Location
from cablescale.core.layout import Layout, plan_segments
from cablescale.errors import CablescaleError
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.settings import Settings

_OPTION_NAMES = {"band_hz": "--band", "density": "--rho", "paper": "--test paper and its parameters"}


def read_calibrations(url: str) -> list[Calibration]:
    try:
        place = Location.of(url).signed_in()
        data = place.read() if place.read(0, 2) == b"PK" else b""  # the wrong file may be a whole recording
    except OSError as error:
        cause = error.strerror or type(error).__name__
        raise CablescaleError(
            f"Cannot read the calibration {redact(url)}: {cause}. `cablescale calibrate SOURCE --out FILE` makes one."
        ) from None
    try:
        return loads(data)
    except CablescaleError as error:
        raise CablescaleError(f"{redact(url)}: {error}") from None


def refuse_to_overwrite(url: str) -> None:
    """Only an earlier calibration is ever replaced."""
    place = Location.of(url)
    if place.is_folder():
        raise CablescaleError(f"{redact(url)} is a folder. Give --out a file name, such as cable.calibration.")
    if place.is_file() and place.read(0, 1):
        try:
            read_calibrations(url)
        except CablescaleError:
            raise CablescaleError(f"{redact(url)} exists and is not a calibration. Choose another --out.") from None


def write_calibrations(calibrations: list[Calibration], url: str) -> None:
    parent, _, name = url.replace(os.sep, "/").rpartition("/")
    Folder(parent or "/").write({name: dumps(calibrations)}, durable=True)


def choose_calibration(saved: list[Calibration], layout: Layout, settings: Settings, epoch: int) -> Calibration:
    """The saved calibration that fits an epoch; that in the same place if several do."""
    candidates = saved[epoch : epoch + 1] + saved
    mismatches = [calibration.mismatch(layout) for calibration in candidates]
    name = redact(str(settings.calibration))
    if None not in mismatches:
        raise CablescaleError(
            f"The calibration {name} does not fit: {mismatches[0]}. Calibrate again, or leave it out."
        )
    calibration = candidates[mismatches.index(None)]
    if conflict := _conflict(calibration, layout, settings):
        raise CablescaleError(
            f"The calibration {name} was made with another {conflict}. Calibrate again, or leave out the option."
        )
    return calibration.with_rails(layout.rails)


def _conflict(calibration: Calibration, layout: Layout, settings: Settings) -> str | None:
    """An option that was given and that the calibration would override."""
    wanted = settings.detector_options()
    for option in fields(wanted):
        value = getattr(wanted, option.name)
        if value != option.default and value != getattr(calibration.options, option.name):
            return _OPTION_NAMES.get(option.name, f"--{option.name}")
    segments = [part.segment for part in calibration.segments]
    if settings.segment_length and plan_segments(layout, settings.segment_length) != segments:
        return "--segment-length"
    return None
