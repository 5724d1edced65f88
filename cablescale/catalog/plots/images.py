"""A picture in Matplotlib axes."""

import math
from dataclasses import replace

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.image import AxesImage

from cablescale.pictures.grids import pool
from cablescale.pictures.picture import LEVEL_COLOURS, LEVEL_POWER, SIGNED_COLOURS, Picture

COLOUR_BAR: dict = {"aspect": 35, "pad": 0.02}
_MISSING_COLOUR = "#e2e5e9"


def show_picture(ax: Axes, picture: Picture) -> None:
    """With its colour bar. Distance is in kilometres."""
    colours = LinearSegmentedColormap.from_list("", SIGNED_COLOURS if picture.is_signed else LEVEL_COLOURS)
    norm = Normalize(-picture.limit, picture.limit) if picture.is_signed else PowerNorm(LEVEL_POWER, 0, picture.limit)
    start, end = mdates.date2num(np.array([picture.start_ns, picture.end_ns], "datetime64[ns]"))
    drawn: ScalarMappable
    if picture.is_spectrogram:
        days = np.linspace(start, end, picture.pixels.shape[0] + 1)
        hertz = np.geomspace(picture.bottom, picture.top, picture.pixels.shape[1] + 1)
        drawn = ax.pcolormesh(days, hertz, picture.values.T, cmap=colours, norm=norm, rasterized=True)
        ax.set_yscale("log")
    else:
        drawn = _PeakImage(ax, picture, cmap=colours, norm=norm)
        ax.add_image(drawn)
        drawn.set_clip_path(ax.patch)
        drawn.set_extent((start, end, picture.bottom / 1000, picture.top / 1000))
    ax.set_facecolor(_MISSING_COLOUR)
    ax.figure.colorbar(drawn, ax=ax, label="" if picture.is_signed else "dB over the noise", **COLOUR_BAR)


class _PeakImage(AxesImage):
    """Matplotlib shrinks an image by averaging or by leaving pixels out. Either would lose a brief or narrow event."""

    def __init__(self, ax: Axes, picture: Picture, cmap: LinearSegmentedColormap, norm: Normalize) -> None:
        interpolation = "antialiased" if picture.is_signed else "nearest"
        super().__init__(ax, cmap=cmap, norm=norm, origin="lower", interpolation=interpolation)
        self._picture = picture
        self.set_data(picture.values.T)

    def draw(self, renderer: RendererBase) -> None:
        """The size on the page is known only now."""
        if not self._picture.is_signed:
            pixels = self._picture.pixels
            for size in np.abs(self.get_window_extent(renderer).size) * renderer.get_image_magnification():
                count = int(np.clip(math.floor(size) - 1, 1, len(pixels)))
                edges = np.linspace(0, count, len(pixels) + 1)
                pixels = pool(pixels, edges[:-1], edges[1:], count)[1].T
            if pixels.T.shape != self.get_size():
                self.set_data(replace(self._picture, pixels=pixels).values.T)
        super().draw(renderer)
