import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection.chi2.statistic import surprise
from cablescale.pipeline.detectors.choice import detector_for

PAPER = PaperTest(damping=20, q=1, r=1, window=50, alpha=1e-7)


def test_the_papers_test_is_never_decimated():
    assert detector_for(DetectorOptions((1, 10))).decimation_factor(2000) == 16
    assert detector_for(DetectorOptions((1, 10), paper=PAPER)).decimation_factor(2000) == 1


def test_the_threshold_follows_the_budget_or_alpha():
    layout = Layout(100.0, 10.0 * np.arange(100), 10.0, is_rate=False)
    segment = Segment(0, 100, 0, 100)
    assert detector_for(DetectorOptions()).threshold(layout, segment, 11.5) == 11.5
    # 100 such segments make 100 km, and each tests two windows a second.
    gamma = stats.chi2.isf([PAPER.alpha], 100)
    score = 10 - np.log10(100 * 2 * 86_400) + surprise(gamma, np.array([100]))[0]
    assert detector_for(DetectorOptions(paper=PAPER)).threshold(layout, segment, 11.5) == pytest.approx(score)


def test_sizing_a_scan_loads_neither_the_compiler_nor_pandas():
    code = """if True:
        import sys
        import numpy as np
        from cablescale.core.layout import Layout, Segment
        from cablescale.core.options import DetectorOptions
        from cablescale.pipeline.detectors.choice import detector_for
        detector = detector_for(DetectorOptions())
        detector.decimation_factor(100.0)
        detector.scanner_bytes(Layout(100.0, np.arange(9.0), 1.0, False), Segment(0, 9, 0, 9))
        print({"numba", "pandas"} & set(sys.modules))"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
