"""Images and crowds of dots, which do once for a section what Matplotlib would for each panel."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import EllipseCollection
from matplotlib.image import AxesImage
from matplotlib.transforms import IdentityTransform
from PIL import Image

#: More dots than this are painted as an image, if each is at most this many pixels wide.
_MANY_DOTS, _WIDEST_DOT = 2000, 12
#: Such dots are painted at this multiple of the resolution, which smooths their edges.
_OVERSAMPLING = 3


def _pixel_box(ax: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where two corners fall, unless the user has since zoomed, flipped or bent the axes."""
    if ax is None or not ax.transData.is_affine:
        return None
    (left, top), (right, bottom) = ax.transData.transform([low, high])
    start, size = np.array([left, bottom]), np.array([right - left, top - bottom])
    return (start, size) if (size >= 1).all() and (size <= 1.5 * ax.bbox.size).all() else None


def _centered(start: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the whole pixel at which a box of rounded size keeps its centre."""
    return np.rint(start + (size - np.rint(size)) / 2)


@dataclass(frozen=True)
class Picture:
    """RGBA bytes between two corners, with the first row at the lower second coordinate."""

    pixels: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: Whether pixels are blended when enlarged, as suits a photograph and not a table of means.
    is_smooth: bool = True
    _resized: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @cached_property
    def grey(self) -> "Picture":
        """The same without colour."""
        pixels = np.asarray(Image.fromarray(self.pixels).convert("LA").convert("RGBA"))
        return Picture(pixels, self.low, self.high, self.is_smooth)

    def resized(self, width: int, height: int) -> np.ndarray:
        """Return the pixels at another size, from the bottom row up."""
        if (width, height) not in self._resized:
            method = Image.Resampling.BILINEAR if self.is_smooth else Image.Resampling.BOX
            image = Image.fromarray(self.pixels).resize((width, height), method, reducing_gap=2)
            self._resized[width, height] = np.asarray(image)[::-1].copy()
        return self._resized[width, height]

    def show(self, ax: Axes, zorder: float) -> None:
        """Add the picture to axes."""
        (left, top), (right, bottom) = self.low, self.high
        image = _PictureImage(ax, origin="upper", extent=(left, right, bottom, top), zorder=zorder)
        image.set_data(self.pixels)
        image.picture = self
        image.set_clip_box(ax.bbox)
        ax.add_image(image)


class _PictureImage(AxesImage):
    picture: Picture

    def make_image(self, renderer: Any, magnification: float = 1, unsampled: bool = False) -> Any:
        box = _pixel_box(self.axes, self.picture.low, self.picture.high)
        if box is None or unsampled or magnification != 1 or self.get_alpha() is not None:
            return super().make_image(renderer, magnification, unsampled)
        start, size = box
        return (
            self.picture.resized(*np.rint(size).astype(int)),
            *_centered(start, size),
            IdentityTransform(),
        )


@dataclass(frozen=True)
class Dots:
    """Discs of one diameter."""

    centers: np.ndarray
    diameter: float
    _owners: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a box around all discs."""
        reach = self.diameter / 2
        return self.centers.min(axis=0) - reach, self.centers.max(axis=0) + reach

    def owners(self, width: int, height: int) -> np.ndarray:
        """Return the topmost disc in each pixel of that box, or -1."""
        if (width, height) not in self._owners:
            low, high = self.corners
            scale = np.array([width, height]) / (high - low)
            at, radius = (self.centers - low) * scale, max(self.diameter * scale.max() / 2, 0.71)
            reach, (x, y) = int(radius + 1), np.floor(at).astype(int).T
            steps = np.arange(-reach, reach + 1)
            across, down = (steps[:, None] + 0.5 - at[:, axis] % 1 for axis in (0, 1))
            owners = np.full((height + 2 * reach + 1, width + 2 * reach + 1), -1, np.int32)
            for row, dy in enumerate(down):
                column, disc = np.nonzero(across**2 + dy**2 <= radius**2)
                pixels = (y[disc] + row) * owners.shape[1] + x[disc] + column
                np.maximum.at(owners.ravel(), pixels, disc.astype(np.int32))
            self._owners[width, height] = owners[reach:, reach:][:height, :width][::-1].copy()
        return self._owners[width, height]

    def show(self, ax: Axes, colors: np.ndarray) -> None:
        """Add the discs to axes, with an RGBA row for each."""
        size = self.diameter
        discs = _DotCollection(
            size, size, 0, units="xy", offsets=self.centers, offset_transform=ax.transData
        )
        discs.dots = self
        discs.set(facecolor=colors, linewidth=0, rasterized=len(colors) > _MANY_DOTS)
        ax.add_collection(discs, autolim=False)


class _DotCollection(EllipseCollection):
    dots: Dots

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        colors, (low, high) = np.asarray(self.get_facecolor()), self.dots.corners
        box = _pixel_box(self.axes, low, high)
        if (
            box is None
            or not isinstance(renderer, RendererAgg)
            or not self.get_visible()
            or len(colors) <= _MANY_DOTS
            or np.any(self.get_linewidth())
            or self.dots.diameter * box[1][0] / (high - low)[0] > _WIDEST_DOT
        ):
            super().draw(renderer)
            return
        start, size = box
        # Premultiplied colours average rightly. The last one, for the owner -1, is clear.
        table = np.zeros((len(colors) + 1, 4), np.uint8)
        table[:-1] = np.rint(255 * colors[:, 3:] * np.c_[colors[:, :3], np.ones(len(colors))])
        width, height = _OVERSAMPLING * np.rint(size).astype(int)
        fine = table.view(np.uint32)[:, 0].take(self.dots.owners(width, height))
        image = Image.frombytes("RGBa", (width, height), fine.data).reduce(_OVERSAMPLING)
        context = renderer.new_gc()
        context.set_clip_rectangle(self.get_clip_box())
        left, bottom = _centered(start, size)
        renderer.draw_image(context, left, bottom, np.array(image.convert("RGBA")))
        context.restore()
        self.stale = False
