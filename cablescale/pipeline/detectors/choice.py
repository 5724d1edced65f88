"""The one place where a detector is chosen."""

from cablescale.core.options import DetectorOptions
from cablescale.pipeline.detectors.chi_square import ChiSquareDetector
from cablescale.pipeline.detectors.interface import Detector
from cablescale.pipeline.detectors.two_pass import TwoPassDetector


def detector_for(options: DetectorOptions) -> Detector:
    """A calibration stores its options, so it always gives the detector that it was made for."""
    if options.paper is None:
        return TwoPassDetector(options)
    return ChiSquareDetector(options, options.paper)
