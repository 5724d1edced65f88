"""What a calibration holds, and its file format: a NumPy zip archive of plain arrays and one JSON header."""

import io
import json
import zipfile
from collections import defaultdict
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cablescale.detection.layout import Layout, Segment
from cablescale.detection.noise import NoiseModel
from cablescale.detection.options import DetectorOptions, PaperTest
from cablescale.detection.sampling import lead_in_samples
from cablescale.detection.thresholds import Tail, fit_tail
from cablescale.detection.upgrade import from_format_1
from cablescale.errors import CablescaleError
from cablescale.filtering.design import FilterDesign

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2


class Diagnostics(NamedTuple):
    wave_speed_mps: float = np.nan
    damping_per_s: float = np.nan  # c / rho
    explained: float = np.nan  # 0 to 1: how much of the noise's structure the wave model accounts for
    whiteness: float = np.nan  # correlation left between successive samples; 0 is ideal
    neighbour_correlation: float = np.nan  # and between neighbouring channels
    note: str = ""


@dataclass(frozen=True, eq=False)
class SegmentCalibration:
    """All that a scanner needs. `design` and `noise` are None for the paper's test, and for a dead segment."""

    segment: Segment
    layout: Layout  # of the segment's own channels
    options: DetectorOptions
    health: np.ndarray  # of each channel: 0 is good
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    design: FilterDesign | None = None
    noise: NoiseModel | None = None
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the sample, as Gaussian deviates
    exposure: float = 0.0  # of the sample, in 100 km days
    # The same in every segment of a cable, and set when they are assembled:
    tail: Tail = field(default_factory=Tail)
    quiet_ns: tuple[int, int] | None = None
    cable_channels: int = 0


@dataclass(frozen=True, eq=False)
class Calibration:
    """Of one epoch of one cable."""

    layout: Layout
    options: DetectorOptions
    segments: list[SegmentCalibration]
    quiet_ns: tuple[int, int] | None

    @classmethod
    def assemble(
        cls,
        layout: Layout,
        options: DetectorOptions,
        segments: list[SegmentCalibration],
        quiet_ns: tuple[int, int] | None,
    ) -> "Calibration":
        """Pool the segments' peaks into the cable's scale of scores."""
        peaks, exposure = np.concatenate([part.peaks for part in segments]), sum(part.exposure for part in segments)
        tail = fit_tail(peaks, exposure, known_quiet=quiet_ns is not None)
        shared: dict[str, Any] = {"tail": tail, "quiet_ns": quiet_ns, "cable_channels": len(layout.distance_m)}
        return cls(layout, options, [replace(part, **shared) for part in segments], quiet_ns)

    @property
    def lead_in_samples(self) -> int:
        if self.options.paper is None:
            return lead_in_samples(self.layout)
        from cablescale.detection.paper import paper_lead_in

        return paper_lead_in(self.layout, self.options.paper)

    def mismatch(self, layout: Layout) -> str | None:
        """Why this calibration cannot serve an archive, if it cannot."""
        own = self.layout
        if len(own.distance_m) != len(layout.distance_m):
            return f"it is for {len(own.distance_m)} channels, and the archive has {len(layout.distance_m)}"
        if not np.isclose(own.rate_hz, layout.rate_hz, rtol=1e-4):
            return f"it is for {own.rate_hz:g} Hz, and the archive has {layout.rate_hz:g} Hz"
        if not np.allclose(own.distance_m, layout.distance_m, rtol=0, atol=own.spacing_m / 10):
            spans = [f"{each.distance_m[0]:g} to {each.distance_m[-1]:g} m" for each in (own, layout)]
            return f"its channels lie elsewhere: from {spans[0]}, and the archive's from {spans[1]}"
        if own.is_rate != layout.is_rate:
            return "one of the two is strain and the other strain rate"
        if own.to_strain and layout.to_strain and not np.isclose(own.to_strain / layout.to_strain, 1):
            return "it was made from values in other units"
        return None

    def diagnostics(self) -> "pd.DataFrame":
        """One row for each segment."""
        import pandas as pd

        return pd.DataFrame([_describe(part) for part in self.segments])


def _describe(part: SegmentCalibration) -> dict[str, Any]:
    core_m = part.layout.distance_m[part.segment.core]
    # How far the tails push a typical threshold beyond that of Gaussian noise.
    skew = np.nan if part.noise is None else part.noise.skew[np.isfinite(part.noise.sum_spread)].mean()
    values = part.diagnostics._asdict()
    return {
        "start_m": core_m[0],
        "end_m": core_m[-1],
        **{name: value for name, value in values.items() if name != "note"},
        "model_used": part.design is not None and part.design.stencils.size > 0,
        "tail_factor": float((1 + 7 * skew) / np.sqrt(part.tail.slope)),
        "bad_channels": int(np.count_nonzero(part.health[part.segment.core])),
        "note": values["note"],
    }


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
    arrays[f"{prefix}/health"], arrays[f"{prefix}/peaks"] = part.health, part.peaks
    for model in (part.design, part.noise):
        if model is not None:
            arrays.update({f"{prefix}/{item.name}": np.asarray(getattr(model, item.name)) for item in fields(model)})
    return {"channels": part.segment, "diagnostics": part.diagnostics._asdict(), "exposure": part.exposure}


def loads(data: bytes) -> list[Calibration]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] > FORMAT:
                raise CablescaleError(
                    f"This calibration has format {header['format']}, and this release reads up to {FORMAT}. "
                    "Upgrade cablescale, or calibrate again."
                )
            folders: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
            for path in arrays:
                folder, _, name = path.rpartition("/")
                folders[folder][name] = arrays[path]
        if header["format"] == 1:
            folders = {folder: from_format_1(held) for folder, held in folders.items()}
        return [_unpack_epoch(epoch, str(index), folders) for index, epoch in enumerate(header["epochs"])]
    except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise CablescaleError(
            "This is not a cablescale calibration, or it is damaged. Make one with `cablescale calibrate`."
        ) from error


def _unpack_epoch(epoch: dict[str, Any], prefix: str, folders: dict[str, dict[str, np.ndarray]]) -> Calibration:
    layout, given = Layout(distance_m=folders[prefix]["distance_m"], **epoch["layout"]), epoch["options"]
    paper, band = given["paper"] and PaperTest(**given["paper"]), given["band_hz"] and tuple(given["band_hz"])
    options = DetectorOptions(**{**given, "paper": paper, "band_hz": band})
    segments = []
    for number, part in enumerate(epoch["segments"]):
        arrays, segment = folders[f"{prefix}/{number}"], Segment(*part["channels"])
        segments.append(
            SegmentCalibration(
                segment,
                replace(layout, distance_m=layout.distance_m[segment.first : segment.stop]),
                options,
                arrays["health"],
                Diagnostics(**part["diagnostics"]),
                _unpack(FilterDesign, arrays),
                _unpack(NoiseModel, arrays),
                arrays["peaks"],
                part["exposure"],
            )
        )
    return Calibration.assemble(layout, options, segments, epoch["quiet_ns"] and tuple(epoch["quiet_ns"]))


def _unpack(model: Any, arrays: dict[str, np.ndarray]) -> Any:
    if "scale" not in arrays:
        return None
    values = {item.name: arrays[item.name] for item in fields(model)}
    return model(**{name: value if value.ndim else value.item() for name, value in values.items()})
