"""Made-up detections on a made-up cable, so that association is tested with no scan and the answer is known."""

import numpy as np

from cablescale.calibration.records import Calibration, Diagnostics, SegmentCalibration
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection import findings
from cablescale.detection.statistics import registry
from cablescale.pipeline.detectors.choice import detector_for

CHANNELS = 1000
LAYOUT = Layout(100.0, 10.0 * np.arange(CHANNELS), 10.0, is_rate=False)
RECORD_S = 3600
THRESHOLD = 10.0
WAVE_SPEED_MPS = 200.0
ONLY_EXTENDS = THRESHOLD - 1  # a score


def detection(family, seconds, metres, level_db, **fields):
    """A box with its peak in the middle. It is over the threshold, abrupt and at 6-25 Hz, unless `fields` differ."""
    found = findings.new_detections(1, family)
    found["start_ns"], found["end_ns"] = np.round(np.multiply(seconds, 1e9))
    found["peak_ns"] = round(np.mean(seconds) * 1e9)
    found["start_m"], found["end_m"] = metres
    usual = {
        "peak_m": np.mean(metres),
        "test": registry.ENERGY,
        "score": THRESHOLD + level_db,
        "snr_db": level_db,
        "contrast_db": level_db,
        "onset_db": level_db,
        "low_hz": 6.25,
        "high_hz": 25.0,
    }
    for name, value in {**usual, **fields}.items():
        found[name] = value
    return found


def transient(seconds, metres, level_db, **fields):
    return detection(findings.TRANSIENT, seconds, metres, level_db, **fields)


def arrival(seconds, level_db):
    return detection(findings.ARRIVAL, seconds, (0, 9990), level_db, test=registry.WIDE_ENERGY)


def lone(seconds, place_m, level_db, **fields):
    return detection(findings.LONE, seconds, (place_m, place_m), level_db, **fields)


def track(seconds, from_m, speed_mps, level_db):
    metres = sorted((from_m, from_m + speed_mps * (seconds[1] - seconds[0])))
    return detection(findings.TRACK, seconds, metres, level_db, speed_mps=speed_mps, onset_db=np.nan)


def slices(start_s, metres, levels_db):
    """A lasting source: one slice of 10 s for each level."""
    starts = start_s + 10 * np.arange(len(levels_db))
    return np.concatenate(
        [
            detection(findings.SLICE, (start, start + 10), metres, level_db, onset_db=np.nan)
            for start, level_db in zip(starts, levels_db, strict=True)
        ]
    )


def _change(family, seconds, place_m, jump, **fields):
    """`jump` is in units of the usual change from one cell to the next."""
    of_mean = {"test": b"load_on_channel", "jump": jump, "onset_db": np.nan, "low_hz": np.nan, "high_hz": np.nan}
    level_db = 10 * np.log10(1 + jump**2)
    return detection(family, seconds, (place_m - 10, place_m + 10), level_db, **of_mean, **fields)


def step(at_s, place_m, jump, **fields):
    return _change(findings.STEP, (at_s, at_s + 1), place_m, jump, **fields)


def pulse(seconds, place_m, jump, **fields):
    return _change(findings.PULSE, seconds, place_m, jump, **fields)


def alarms(start_s, count, place_m, score, speed_mps=0.0, signs=(1,)):
    """Of the paper's test: one each second, with the `signs` in turn."""
    found = []
    for second in range(count):
        here_m = place_m + speed_mps * (second + 0.5)
        seconds = (start_s + second, start_s + second + 1)
        fields = {"test": registry.PAPER, "score": score, "jump": signs[second % len(signs)]}
        unknown = dict.fromkeys(("snr_db", "onset_db", "low_hz", "high_hz"), np.nan)
        metres = (here_m - 10, here_m + 10)
        found.append(detection(findings.PAPER, seconds, metres, 10 * np.log10(score), **fields, **unknown))
    return np.concatenate(found)


def associated(*detections, stints_s=((0, RECORD_S),), thresholds=THRESHOLD):
    """With times in seconds added to the events and the parts."""
    detections = np.concatenate([findings.new_detections(0, findings.TRANSIENT), *detections])
    is_paper = (detections["family"] == findings.PAPER).any()
    options = DetectorOptions(paper=PaperTest(damping=1, q=1, r=1, window=100, alpha=1e-6) if is_paper else None)
    whole = Segment(0, CHANNELS, 0, CHANNELS)
    segment = SegmentCalibration(whole, LAYOUT, options, np.zeros(CHANNELS, int), Diagnostics(WAVE_SPEED_MPS, 2.0))
    calibration = Calibration.assemble(LAYOUT, options, [segment], None)
    stints_ns = [(start * 10**9, end * 10**9) for start, end in stints_s]
    found = detector_for(options).associate(detections, calibration, np.full(CHANNELS, thresholds), stints_ns, "cable")
    for table in (found.events, found.parts):
        for name in ("start", "end"):
            table[name] = table[f"{name}_time"].astype("int64") / 1e9
    return found


def rows(*detections, **options):
    """The kind, start and end of each event."""
    events = associated(*detections, **options).events
    return list(zip(events["kind"], events["start"], events["end"], strict=True))
