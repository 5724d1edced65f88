"""The file format of calibrations: a NumPy zip archive of plain arrays and one JSON header.

Format 1 has no filters for the lower octaves. Formats 1 and 2 list the templates by position, and also hold the noise
of each test, which a scan now learns from the activity map. They know nothing of wrapped phase or filled gaps.
Formats 1 to 3 are at the stored rate, whatever their band, so a scan with one of them does not decimate.
"""

import io
import json
import zipfile
from collections import defaultdict
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from cablescale.calibration.records import Calibration, Diagnostics, SegmentCalibration
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.files.textfile import parse_json
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.core.rails import Rails
from cablescale.errors import CablescaleError
from cablescale.filtering.design import FilterDesign, NoiseFloor, unwhitened
from cablescale.filtering.screening import Screening

FORMAT = 4
_UNNAMED_TEMPLATES = ("load_on_channel", "load_between_channels", "channel_step", "narrow_offset", "broad_offset")

Arrays = dict[str, np.ndarray]


def dumps(calibrations: list[Calibration]) -> bytes:
    arrays: dict[str, Any] = {}
    header: dict[str, Any] = {"kind": "cablescale calibration", "format": FORMAT, "epochs": []}
    for index, calibration in enumerate(calibrations):
        layout = asdict(calibration.layout)
        arrays[f"{index}/distance_m"] = layout.pop("distance_m")
        parts = [_pack(part, f"{index}/{number}", arrays) for number, part in enumerate(calibration.segments)]
        options = asdict(calibration.options)
        header["epochs"].append(
            {"layout": layout, "options": options, "quiet_ns": calibration.quiet_ns, "segments": parts}
        )
    text = json.dumps(header, default=lambda number: number.item())
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _pack(part: SegmentCalibration, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    arrays[f"{prefix}/health"] = part.health
    if part.floor is not None:
        arrays.update({f"{prefix}/{name}": np.asarray(value) for name, value in part.floor._asdict().items()})
    if part.design is not None and part.weights is not None:
        for item in fields(part.design):
            arrays[f"{prefix}/{item.name}"] = np.asarray(getattr(part.design, item.name))
        for template, weights in zip(TEMPLATES, part.weights, strict=False):
            arrays[f"{prefix}/{template.name}"] = weights
    record = {"channels": part.segment, "diagnostics": part.diagnostics._asdict(), "wrap_range": part.wrap_range}
    if part.screening is not None:
        arrays[f"{prefix}/screening"] = part.screening.levels
        record["stored_wrap_range"] = part.screening.wrap_range
    return record


def loads(data: bytes) -> list[Calibration]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            header = parse_json(arrays["header"].tobytes())
            if header["format"] > FORMAT:
                raise CablescaleError(
                    f"This calibration has format {header['format']}, and this release reads up to {FORMAT}. "
                    "Upgrade cablescale, or calibrate again."
                )
            folders: dict[str, Arrays] = defaultdict(dict)
            for path in arrays:
                folder, _, name = path.rpartition("/")
                folders[folder][name] = arrays[path]
        for held in folders.values():
            if "scale" in held:
                _migrate(held, header["format"])
        return [_unpack_epoch(epoch, str(index), folders) for index, epoch in enumerate(header["epochs"])]
    except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise CablescaleError(
            "This is not a cablescale calibration, or it is damaged. Make one with `cablescale calibrate`."
        ) from error


def _migrate(arrays: Arrays, version: int) -> None:
    """Bring one segment's arrays up to this format, in place."""
    if version < 2:
        arrays["refining"] = unwhitened(len(arrays["scale"]), len(arrays["band_of_level"]) - 1)["refining"]
    if version < 3:
        arrays.update(zip(_UNNAMED_TEMPLATES, arrays["weights"], strict=False))


def _unpack_epoch(epoch: dict[str, Any], prefix: str, folders: dict[str, Arrays]) -> Calibration:
    layout = Layout(distance_m=folders[prefix]["distance_m"], **epoch["layout"])
    layout = replace(layout, rails=tuple(Rails(*each) for each in layout.rails))
    given = epoch["options"]
    paper = given["paper"] and PaperTest(**given["paper"])
    options = DetectorOptions(**{**given, "paper": paper, "band_hz": given["band_hz"] and tuple(given["band_hz"])})
    segments = []
    for number, part in enumerate(epoch["segments"]):
        arrays = folders[f"{prefix}/{number}"]
        segment = Segment(*part["channels"])
        own = replace(layout, distance_m=layout.distance_m[segment.first : segment.stop])
        unpacked = SegmentCalibration(segment, own, options, arrays["health"], Diagnostics(**part["diagnostics"]))
        if wrap_range := part.get("wrap_range"):
            unpacked = replace(unpacked, wrap_range=tuple(wrap_range))
        if layout.decimation > 1:
            wrap_range = part["stored_wrap_range"] and tuple(part["stored_wrap_range"])
            unpacked = replace(unpacked, screening=Screening(arrays["screening"], wrap_range))
        if "stride" in arrays:
            unpacked = replace(unpacked, floor=NoiseFloor(arrays["noise"], arrays["quantum"], int(arrays["stride"])))
        if "scale" in arrays:
            unpacked = replace(unpacked, design=_unpack_design(arrays), weights=_unpack_weights(arrays))
        segments.append(unpacked)
    return Calibration.assemble(layout, options, segments, epoch["quiet_ns"] and tuple(epoch["quiet_ns"]))


def _unpack_design(arrays: Arrays) -> FilterDesign:
    values = {item.name: arrays[item.name] for item in fields(FilterDesign)}
    plain: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in values.items()}
    return FilterDesign(**plain)


def _unpack_weights(arrays: Arrays) -> np.ndarray:
    """A template that the file lacks gets no weight, and so is not tested."""
    stored = [arrays[template.name] for template in TEMPLATES if template.name in arrays]
    if not stored:
        return np.zeros((0, 1, len(arrays["scale"])), np.float32)
    return np.stack([arrays.get(template.name, np.zeros_like(stored[0])) for template in TEMPLATES])
