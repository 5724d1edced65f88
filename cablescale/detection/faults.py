"""Which detections are signals of their own, and which are one channel's faults. Scans and calibrations share this."""

from dataclasses import dataclass

import numpy as np

from cablescale.detection import reduction
from cablescale.detection.findings import Shape
from cablescale.detection.glitches import Glitches
from cablescale.detection.layout import Layout
from cablescale.detection.record import RECOVERY, RELEARNING

COARSE_SPACING_M = 25.0  # from here on a real event may show on one channel only
FAVOUR = 6.0
FAINT_FAULT = 15.0  # sigmas
CLEAR, BACKED = 6.0, 1.2  # a stack backs one channel's burst if it has so many sigmas, and so many times the burst's
SIGNAL_SHAPES = (Shape.LOAD, Shape.OFFSET, Shape.CHANNEL_STEP, Shape.ENERGY)


@dataclass(frozen=True)
class Sieve:
    layout: Layout
    lone_bursts: bool  # see `NoiseModel`

    def sift(self, detections: np.ndarray, glitches: Glitches, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The detections that are no echo of a stronger one, with `lone` set on faults; and the masked ones of them.

        Inside a stronger signal, one channel's share of it is no fault to report, and is left out of the second.
        """
        local = np.isin(detections["shape"], SIGNAL_SHAPES)
        found = detections[local]
        loud_alone = glitches.alone(found["start"], found["stop"], found["centre"].round().astype(int))
        loud_alone &= found["shape"] != Shape.LOAD
        bursts = _unbacked(found, shape) if self.lone_bursts else np.zeros(len(found), bool)
        suspect = bursts | (found["lone"] & (found["shape"] == Shape.CHANNEL_STEP))
        found["lone"] = (loud_alone | suspect) & (self.layout.spacing_m < COARSE_SPACING_M)
        _blame_phase_steps(found, glitches, shape)
        order = np.argsort(-density(found), kind="stable")
        found, narrow = found[order], (bursts & found["lone"])[order]
        shadow = np.zeros(shape, np.float32)
        found = found[reduction.own_signals(found, density(found), narrow, shadow, 2 * self.layout.blur)]
        on_top = shadow[found["start"], found["centre"].round().astype(int)] <= 1.01 * density(found)
        return np.concatenate([found, detections[~local]]), found[self.masked(found) & on_top]

    def masked(self, found: np.ndarray) -> np.ndarray:
        """A faint fault is not worth a row of the catalog, or a share of its budget."""
        return found["lone"] & (self.lone_bursts | (found["z"] < FAINT_FAULT))


def _unbacked(found: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The bursts of one channel, but for those that are only the luckiest channel of a wider signal."""
    bursts, stacks = found["lone"] & (found["shape"] == Shape.ENERGY), found["stacked"] & (found["z"] > CLEAR)
    if bursts.any() and stacks.any():
        own, backing = (
            reduction.strongest_over(found[bursts], found[others], np.zeros(shape, np.float32))
            for others in (bursts, stacks)
        )
        bursts[bursts] = backing < BACKED * own
    return bursts


def _blame_phase_steps(found: np.ndarray, glitches: Glitches, shape: tuple[int, ...]) -> None:
    """Mark, in place, what a phase step leaves in the tests: a jolt, and an offset until the backgrounds learn it."""
    frames, channels = glitches.phase_steps() if len(found) else ((), ())
    if not len(frames):
        return
    culprit = np.full((2, *shape), -1)
    for frame, channel in zip(frames, channels, strict=True):
        near = slice(max(0, channel - 2), channel + 3)
        culprit[0, max(0, frame - 1) : frame + RECOVERY, near] = channel
        culprit[1, max(0, frame - 1) : frame + RELEARNING, near] = channel
    blamed = culprit[(found["shape"] != Shape.ENERGY) * 1, found["start"], found["centre"].round().astype(int)]
    found["lone"] |= blamed >= 0
    found["centre"] = np.where(blamed >= 0, blamed, found["centre"])


def density(detections: np.ndarray) -> np.ndarray:
    """Evidence per frame, which is the same at every duration for a steady signal."""
    return detections["z"] ** 2 * detections["boost"] * favour(detections) / (detections["stop"] - detections["start"])


def favour(detections: np.ndarray) -> np.ndarray:
    """A sudden load also rings, but no vibration keeps its mean; and whitening spreads a lone channel's fault."""
    return np.where(((detections["shape"] == Shape.LOAD) & (detections["scale"] > 0)) | detections["lone"], FAVOUR, 1)
