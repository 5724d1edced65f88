"""The paper's windowed-mean chi-square test, run on one segment over one span with given parameters."""

from dataclasses import replace

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.layout import Layout, Segment
from cablescale.core.masks import stretches
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection.chi2.gaps import FLAT_SAMPLES, Outages, without_flat_runs
from cablescale.detection.chi2.model import paper_model
from cablescale.detection.chi2.statistic import Verdicts, WindowedMeanTest, surprise
from cablescale.detection.findings import PAPER, Findings, Overview, Unexamined, new_detections
from cablescale.filtering.held import HeldGainFilter

OVERVIEW_CHANNELS = 16
CLEAR_DEVIATION = 4.5  # a channel this far out belongs to the alarm, if it reaches half of the largest
COVARIANCE_COPIES = 20  # that the filter holds at most


def paper_scanner_bytes(layout: Layout, segment: Segment, options: DetectorOptions) -> int:
    """Also refuses parameters that cannot be used."""
    own = replace(layout, distance_m=layout.distance_m[segment.first : segment.stop])
    _, covariance = paper_model(own, (segment.first == 0, segment.stop == len(layout.distance_m)), options)
    return COVARIANCE_COPIES * covariance.nbytes


def paper_threshold(layout: Layout, segment: Segment, test: PaperTest) -> float:
    """The score of T_k = gamma."""
    return _score_offset(layout, segment, test) - float(np.log10(test.alpha))


def _score_offset(layout: Layout, segment: Segment, test: PaperTest) -> float:
    """Puts the score on the catalog's scale: 10 - log10 of the windows that reach it in a quiet day on 100 km."""
    length_m = (segment.core_stop - segment.core_first) * layout.spacing_m
    return 10 - float(np.log10(86_400 * layout.rate_hz / test.window * 100_000 / length_m))


class PaperScanner:
    """Push `lead_in` samples and then the span, in blocks of any size; `start_ns` is the time of the very first.

    The channels that are `muted` are left out of the statistic.
    """

    def __init__(
        self, calibration: SegmentCalibration, start_ns: int, lead_in: int, muted: np.ndarray | bool = False
    ) -> None:
        layout = calibration.layout
        segment = calibration.segment
        options = calibration.options
        ends = (segment.first == 0, segment.stop == calibration.cable_channels)
        self._filter = HeldGainFilter(*paper_model(layout, ends, options))
        self._muted = np.broadcast_to(muted, segment.width)
        assert options.paper is not None
        self._test = WindowedMeanTest(options.paper.window, segment.core)
        self._window = options.paper.window
        self._offset = _score_offset(layout, segment, options.paper)
        self._threshold = paper_threshold(layout, segment, options.paper)
        self._layout = layout
        self._segment = segment
        self._start_ns = start_ns
        self._lead_in = lead_in
        self._core_m = layout.distance_m[segment.core]
        self._frame = max(1, round(layout.rate_hz))
        self._held = np.full((FLAT_SAMPLES, segment.width), np.nan, np.float32)  # context, then rows to come
        self._done = 0
        self._outages = Outages(len(self._core_m))
        self._alarms: list[np.ndarray] = []
        self._overview: list[np.ndarray] = []

    def push(self, *pieces: np.ndarray) -> None:
        self._held = np.concatenate([self._held, np.hstack(pieces)])
        while len(self._held) >= self._rows_to_frame_end() + 2 * FLAT_SAMPLES:
            self._examine(self._rows_to_frame_end())
        self._held = self._held.copy()

    def finish(self) -> Findings:
        while rows := min(self._rows_to_frame_end(), len(self._held) - FLAT_SAMPLES):
            self._examine(rows)
        edges_m = np.append(self._core_m[::OVERVIEW_CHANNELS], self._core_m[-1] + self._layout.spacing_m)
        score = np.array(self._overview, np.float32).reshape(-1, len(edges_m) - 1)
        frame_ns = self._time_ns(self._frame) - self._start_ns
        overview = Overview(self._time_ns(self._lead_in), frame_ns, edges_m - self._layout.spacing_m / 2, score)
        alarms = np.concatenate([new_detections(0, PAPER), *self._alarms])
        return Findings(alarms, self._unexamined(), overview=overview)

    def _rows_to_frame_end(self) -> int:
        return (self._lead_in - self._done - 1) % self._frame + 1

    def _time_ns(self, sample: int) -> int:
        return self._start_ns + round(sample * 1e9 / self._layout.rate_hz)

    def _examine(self, rows: int) -> None:
        values = without_flat_runs(self._held[: rows + 2 * FLAT_SAMPLES])[FLAT_SAMPLES : FLAT_SAMPLES + rows]
        self._held = self._held[rows:]
        verdicts = self._test_samples(values)
        score = np.where(verdicts.channels > 0, self._offset + surprise(verdicts.statistic, verdicts.channels), -np.inf)
        deviation = np.abs(np.nan_to_num(verdicts.deviation))
        if self._done >= self._lead_in:
            out = np.isnan(verdicts.deviation)
            filling = max(0, self._window - 1 - self._done)  # these samples are tested by the first full window
            out[:filling] = ~np.isfinite(values[:filling, self._segment.core])
            self._outages.push(out & ~self._muted[self._segment.core])
            self._raise_alarms(score, verdicts.deviation)
            starts = np.arange(0, len(self._core_m), OVERVIEW_CHANNELS)
            self._overview.append(np.maximum.reduceat(self._placed(score, deviation).max(axis=0), starts))
        self._done += rows

    def _test_samples(self, values: np.ndarray) -> Verdicts:
        """The filter cuts them into stretches, in each of which its covariance is the same."""
        parts = []
        for stretch in self._filter.push(values):
            unmuted = np.where(self._muted, np.nan, stretch.innovations)
            parts.append(self._test.push(stretch._replace(innovations=unmuted)))
        return Verdicts(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @staticmethod
    def _placed(score: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """T_k belongs to the whole segment; it is drawn at the channel whose mean is furthest out."""
        placed = np.zeros(deviation.shape, np.float32)
        placed[np.arange(len(score)), deviation.argmax(axis=1)] = score.clip(0)
        return placed

    def _raise_alarms(self, score: np.ndarray, signed: np.ndarray) -> None:
        """One for each run of channels that stands out at the highest score. `signed` is (time, channel)."""
        over = np.flatnonzero(score > self._threshold)
        if not len(over):
            return
        signed = np.nan_to_num(signed[score.argmax()])
        deviation = np.abs(signed)
        largest = deviation.max()
        stands_out = deviation >= min(largest, max(largest / 2, CLEAR_DEVIATION))
        for first, stop in stretches(stands_out):
            peak = first + deviation[first:stop].argmax()
            alarm = new_detections(1, PAPER)
            alarm["start_ns"] = self._time_ns(self._done + int(over[0]))
            alarm["end_ns"] = self._time_ns(self._done + int(over[-1]) + 1)
            alarm["start_m"] = self._core_m[first]
            alarm["peak_m"] = self._core_m[peak]
            alarm["end_m"] = self._core_m[stop - 1]
            alarm["score"] = self._threshold + (score.max() - self._threshold) * (deviation[peak] / largest) ** 2
            alarm["peak_ns"] = (alarm["start_ns"] + alarm["end_ns"]) // 2
            alarm["test"] = PAPER
            alarm["contrast_db"] = 10 * np.log10(np.maximum(alarm["score"], 1))
            alarm["jump"] = np.sign(signed[first])  # a load's two sides differ, and either may be the peak
            self._alarms.append(alarm)

    def _unexamined(self) -> list[Unexamined]:
        rectangles = self._outages.rectangles()
        reason = "missing or constant samples in the test's window"
        if self._lead_in < self._done < self._window:
            rectangles = [(0, self._done - self._lead_in, 0, len(self._core_m) - 1)]
            reason = "shorter than the test's window"
        return [
            Unexamined(
                self._time_ns(self._lead_in + first),
                self._time_ns(self._lead_in + stop),
                float(self._core_m[low]),
                float(self._core_m[high]),
                reason,
            )
            for first, stop, low, high in rectangles
        ]
