"""Bring the arrays of a segment's calibration up from an earlier format."""

import numpy as np

from cablescale.detection.noise import TEMPLATES, Series, list_series
from cablescale.filtering.design import unwhitened


def from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It has no refining filters and no tests of pairs of bands, so a scan with it goes without them."""
    if "scale" not in arrays:
        return arrays
    bands, with_means = int(arrays["band_of_level"].max()) + 1, len(arrays["weights"]) > 0
    groups = [range(band, band + 1) for band in range(bands)] + [range(bands - 1)] * (bands > 2)
    old = [Series(group, stacked) for stacked in (False, True) for group in groups]
    old += [Series(template=index) for index in range(TEMPLATES * with_means)]
    wanted = [series._replace(first_scale=0) for series in list_series(bands, with_means)]
    rows = [old.index(series) if series in old else len(old) for series in wanted]
    upgraded = {"refining": unwhitened(len(arrays["scale"]), len(arrays["band_of_level"]) - 1)["refining"]}
    for name, untested in (("centre", 0), ("spread", np.inf), ("sum_spread", np.inf), ("skew", 0)):
        upgraded[name] = np.concatenate([arrays[name], np.full_like(arrays[name][:1], untested)])[rows]
    return arrays | upgraded
