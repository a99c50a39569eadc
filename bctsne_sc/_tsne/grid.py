"""Repulsion in two dimensions from one potential, computed on a grid by FFT.

Cells are spread onto the grid with cubic B-splines and convolved with 1 / (1 + d²). The
normaliser is the potential summed over cells, and the force is minus half its gradient.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .._compute.jit import inlined, kernel
from .._compute.simd import LANES, load, load_tile, splat, store_tile, total
from .._compute.workers import Workers
from .tree import TreeRepulsion

#: The widest spacing. The force's error is about 2% here and falls with its third power.
_SPACING = 0.5
#: A small map still gets this many nodes across, and a thin one up to 16 times as many along.
_MIN_NODES = 64
#: Spare nodes keep cells clear of the kernel's seam, where the transform wraps around.
_MARGIN = 8

# The four pieces of the cubic B-spline, highest power first, then their derivatives.
_PIECES = np.array([[-1, 3, -3, 1], [3, -6, 0, 4], [-3, 3, 3, 1], [1, 0, 0, 0]]).T / 6
_SLOPES = np.vstack([np.zeros(4), _PIECES[:3] * [[3], [2], [1]]])
# The same as vectors over a 4 x 4 tile, whose rows run along x and whose columns run along y.
_WEIGHT_X, _WEIGHT_Y, _SLOPE_X, _SLOPE_Y = range(4)
_POLYNOMIALS = np.array(
    [
        _PIECES.repeat(4, axis=1),
        np.tile(_PIECES, 4),
        _SLOPES.repeat(4, axis=1),
        np.tile(_SLOPES, 4),
    ],
    np.float32,
    order="C",
)


class GridRepulsion:
    """Linear in cells, plus a transform whose cost follows the map's area."""

    def __init__(self) -> None:
        self._padded: tuple[int, int, float] | None = None
        self._tree: TreeRepulsion | None = None

    def prepare(self, planes: NDArray[np.float32]) -> None:
        """Do the serial part of the work."""
        self._points = planes[0]
        left, right, bottom, top = _bounds(self._points)
        narrow, wide = sorted((max(right - left, 1e-20), max(top - bottom, 1e-20)))
        wanted = max(math.sqrt(narrow * wide) / _MIN_NODES, wide / (16 * _MIN_NODES))
        # Spacings come in steps, so that one spectrum serves many iterations.
        spacing = min(_SPACING, 2 ** (math.floor(2 * math.log2(wanted)) / 2))
        shape = [int(extent / spacing) + 5 for extent in (right - left, top - bottom)]
        if shape[0] * shape[1] > max(1024**2, 16 * len(self._points)):
            # Far outliers: a grid this large is slow, and a coarser one would be wrong.
            self._tree = self._tree or TreeRepulsion()
            self._tree.prepare(planes)
            return
        self._tree = None
        self._frame = np.array([left, bottom, 1 / spacing], np.float32)
        density = np.zeros(shape, np.float32)
        _spread(self._points, self._frame, _POLYNOMIALS, density)
        rows, columns = (2 * fft.next_fast_len(size + _MARGIN, real=True) for size in shape)
        if self._padded != (rows, columns, spacing):
            self._padded = rows, columns, spacing
            quarter, self._floor = _kernel_spectrum(rows, columns, spacing)
            self._spectrum = np.vstack([quarter, quarter[-2:0:-1]]).astype(np.float32)
            self._ripple = _ripple(quarter)
        # One axis at a time, to skip the rows that are only padding.
        self._waves = fft.rfft(density, columns, axis=1)

    def finish(self, forces: NDArray[np.float32], workers: Workers) -> float:
        """Write sum_j (y_i - y_j) / (1 + d²)² to `forces`; return the sum of 1 / (1 + d²)."""
        if self._tree is not None:
            return self._tree.finish(forces, workers)
        width = self._waves.shape[1]
        workers.over(self._convolve_columns, width, 96 if width > 192 else width)
        grid = self._frame, _POLYNOMIALS, fft.irfft(self._waves, axis=1), self._ripple
        n = len(self._points)
        return (
            sum(workers.over(_read, n, 32768, self._points, *grid, forces[0]))
            + self._floor * n * n
            - n
        )

    def _convolve_columns(self, start: int, stop: int) -> None:
        waves = fft.fft(self._waves[:, start:stop], len(self._spectrum), axis=0)
        waves *= self._spectrum[:, start:stop]
        self._waves[:, start:stop] = fft.ifft(waves, axis=0, overwrite_x=True)[: len(self._waves)]


def _kernel_spectrum(rows: int, columns: int, spacing: float) -> tuple[NDArray[np.float64], float]:
    """Return a quarter of the even spectrum of the kernel less its minimum, and that minimum.

    On a tiny map the kernel is 1 to float32 precision; only the difference carries the force.
    """
    x, y = np.arange(rows // 2 + 1), np.arange(columns // 2 + 1)
    squared = (x[:, None] ** 2 + y**2) * spacing**2
    floor = 1 / (1 + squared[-1, -1])
    quarter = fft.dctn((squared[-1, -1] - squared) * floor / (1 + squared), type=1)
    # Spreading and reading each blur by the spline; divide both out.
    blur_x, blur_y = ((2 + np.cos(np.pi * nodes / nodes[-1])) / 3 for nodes in (x, y))
    quarter /= np.outer(blur_x, blur_y) ** 2
    return quarter, floor


def _ripple(quarter: NDArray[np.float64]) -> np.float32:
    """Return how much more a cell feels of itself midway between two nodes than on one.

    The true self-force is zero. Left in, this ripple pins cells to the grid and raises the KL.
    """
    lags = np.abs(np.arange(4) - np.arange(4)[:, None])
    near = fft.idctn(quarter, type=1)[lags][:, :, lags]

    def own_potential(x: float) -> float:
        along_x, along_y = np.polyval(_PIECES, x), np.polyval(_PIECES, 0.25)
        return along_x @ (near @ along_y @ along_y) @ along_x

    return np.float32(own_potential(0.5) - own_potential(0))


@kernel
def _bounds(points: NDArray[np.float32]) -> tuple[float, float, float, float]:
    left = right = points[0, 0]
    bottom = top = points[0, 1]
    for i in range(len(points)):
        left, right = min(left, points[i, 0]), max(right, points[i, 0])
        bottom, top = min(bottom, points[i, 1]), max(top, points[i, 1])
    return left, right, bottom, top


@inlined
def _locate(points: NDArray[np.float32], i: int, frame: NDArray[np.float32], stride: int) -> Any:
    """Return the offset of a cell's tile, and the cell's place between nodes on each axis."""
    x, y = (points[i, 0] - frame[0]) * frame[2], (points[i, 1] - frame[1]) * frame[2]
    row, column = int(x), int(y)
    return row * stride + column, x - np.float32(row), y - np.float32(column)


@inlined
def _spline(polynomials: NDArray[np.float32], which: int, place: float) -> Any:
    value = load(polynomials, 4 * which * LANES)
    for power in range(1, 4):
        value = value * splat(place) + load(polynomials, (4 * which + power) * LANES)
    return value


@kernel
def _spread(
    points: NDArray[np.float32],
    frame: NDArray[np.float32],
    polynomials: NDArray[np.float32],
    density: NDArray[np.float32],
) -> None:
    stride = density.shape[1]
    for i in range(len(points)):
        tile, x, y = _locate(points, i, frame, stride)
        share = _spline(polynomials, _WEIGHT_X, x) * _spline(polynomials, _WEIGHT_Y, y)
        store_tile(density, tile, stride, load_tile(density, tile, stride) + share)


@kernel
def _read(
    start: int,
    stop: int,
    points: NDArray[np.float32],
    frame: NDArray[np.float32],
    polynomials: NDArray[np.float32],
    potential: NDArray[np.float32],
    ripple: float,
    forces: NDArray[np.float32],
) -> float:
    stride, scale = potential.shape[1], np.float32(-0.5) * frame[2]
    summed = 0.0
    for i in range(start, stop):
        tile, x, y = _locate(points, i, frame, stride)
        values = load_tile(potential, tile, stride)
        weight_x, weight_y = _spline(polynomials, _WEIGHT_X, x), _spline(polynomials, _WEIGHT_Y, y)
        summed += total(values * weight_x * weight_y)
        slope_x = total(values * weight_y * _spline(polynomials, _SLOPE_X, x))
        slope_y = total(values * weight_x * _spline(polynomials, _SLOPE_Y, y))
        # The ripple is close to 16 t² (1 - t)², and half of its slope is the cell's own doing.
        forces[i, 0] = scale * (slope_x - 16 * ripple * x * (1 - x) * (1 - 2 * x))
        forces[i, 1] = scale * (slope_y - 16 * ripple * y * (1 - y) * (1 - 2 * y))
    return summed
