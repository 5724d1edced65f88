"""A restless cable, most of whose channels burst by themselves now and then.

Bursts there fall side by side by chance, and last long enough to pass for a background. So only the energy that
three adjacent channels share is kept. That is the narrowest footprint which chance does not give.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cablescale.detection.activity import encode
from cablescale.detection.background.map_kernels import grey_opening
from cablescale.detection.background.maps import Maps, make_maps
from cablescale.detection.statistics.energy import root_spread
from cablescale.detection.statistics.registry import SINGLE, STACK
from cablescale.filtering.design import STACK_WEIGHTS

SHARED_CHANNELS = 3
NOISE_SIGMAS = 2  # up to which a cell is left alone, so that a faint source keeps its energy


def shared_energy(ratio: np.ndarray, dof: np.ndarray, examined: np.ndarray) -> np.ndarray:
    """Of `ratio` (layer, band, row, channel), the energy over its quiet level, with `dof` (band) in a cell:

        kept   = min(single, max(ceiling of the noise, grey opening of single along the cable))
        stack' = stack * sum(w^2 kept) / sum(w^2 single),    w the weights of the stack

    The stack so keeps its semblance: what it gains on channels that move together. One that takes in a masked cell may
    hold that cell's burst, so it gains nothing. `examined` is (row, channel), and `ratio` is 1 elsewhere.
    """
    takes_in_masked = ndimage.maximum_filter1d(~examined & examined.any(0), len(STACK_WEIGHTS))
    shared = np.empty_like(ratio)
    for band, single in enumerate(ratio[SINGLE]):
        ceiling = (1 + NOISE_SIGMAS * root_spread(dof[band])) ** 4
        opening = grey_opening(single.T, SHARED_CHANNELS).T
        kept = np.minimum(single, np.maximum(opening, ceiling))
        shared[SINGLE, band] = kept
        semblance = ratio[STACK, band] / _incoherent_stack(single)
        np.minimum(semblance, 1, out=semblance, where=takes_in_masked)
        shared[STACK, band] = semblance * _incoherent_stack(kept)
    return shared


def _incoherent_stack(single: np.ndarray) -> np.ndarray:
    weights = np.square(STACK_WEIGHTS)
    return ndimage.correlate1d(single, weights / weights.sum(), mode="constant", cval=1)


def maps_of(ratio: np.ndarray, maps: Maps) -> Maps:
    """`maps`, made again as if the energy over its quiet level had been `ratio`. The fades stay those it had."""
    activity = maps.tile.activity
    codes = np.where(maps.examined, encode(ratio * maps.quiet[:, :, None]), activity.energy)
    remade = make_maps(replace(maps.tile, activity=activity._replace(energy=codes)))
    assert remade is not None  # the same cells were examined
    return replace(remade, fades=maps.fades)
