"""Geometry for the report's maps. They need no boundaries: each square of a grid takes the areas at or near it.

So a map has the same size however many areas there are.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from shared.records import Floats, Indices

# From viridis. They darken steadily, so their order survives colour blindness and a grey print.
COLOURS = ("#fde725", "#90d743", "#35b779", "#21918c", "#31688e", "#443983", "#440154")
_SQUARES = 130
_BLANK = -1
_KM_PER_DEGREE = 111.2
# A square with no area of its own takes the nearest, within this share of that area's distance to its fourth nearest.
_REACH, _NEIGHBOURS = 0.75, 4
# A close-up shows this share of the map's side, if it holds this share of the exposure.
_CLOSE_UP_SIDE, _CLOSE_UP_EXPOSURE = 0.2, 0.25
_SMALLEST_STEP = 0.002
_TITLES = {
    "fair_relativity": "The fair relativity",
    "current_over_fair": "Today's price ÷ the fair price",
    "unaware_over_fair": "The unaware price ÷ the fair price",
}


class Window(NamedTuple):
    """A rectangle in kilometres, east and south of the origin."""

    corner: Floats
    size: Floats

    @property
    def square(self) -> float:
        return float(self.size.max()) / _SQUARES


@dataclass(frozen=True)
class Map:
    title: str
    note: str
    # In squares.
    width: int
    height: int
    # A colour, and the SVG path of its squares.
    layers: list[tuple[str, str]]
    # The values between each two colours.
    edges: list[str]
    # Its length in squares, and its label.
    scale_bar: tuple[float, str]
    # Where the close-up lies: x, y and side, in squares.
    frame: tuple[float, float, float] | None


def _projected(latitudes: Floats, longitudes: Floats) -> Floats:
    """Return kilometres east and south, as (areas, 2), at the scale of the middle latitude."""
    # Measuring from the middle keeps a region together that crosses the date line.
    east = (longitudes - np.median(longitudes) + 180) % 360 - 180
    return _KM_PER_DEGREE * np.column_stack([east * np.cos(np.radians(np.median(latitudes))), -latitudes])


def _whole_window(points: Floats) -> Window:
    margin = max(0.04 * float(np.ptp(points, axis=0).max()), 1.0)
    return Window(points.min(axis=0) - margin, np.ptp(points, axis=0) + 2 * margin)


def _close_up(points: Floats, exposure: Floats, whole: Window) -> Window | None:
    """Return the square that holds most exposure, if that is much: a city's areas are too small for the whole map."""
    side = _CLOSE_UP_SIDE * float(whole.size.max())
    centres = points[np.argsort(-exposure, kind="stable")[:100]]
    held = [exposure @ (np.abs(points - centre) < side / 2).all(axis=1) for centre in centres]
    if max(held) < _CLOSE_UP_EXPOSURE * exposure.sum() or len(points) < _SQUARES:
        return None
    return Window(centres[np.argmax(held)] - side / 2, np.full(2, side))


def _rasterised(points: Floats, logs: Floats, exposure: Floats, window: Window) -> Floats:
    """Return each square's value as (rows, columns): its areas' mean by exposure, or a near area's, or NaN."""
    from scipy.spatial import KDTree

    columns, rows = np.maximum(np.round(window.size / window.square), 1).astype(int)
    centres = window.corner + window.square * (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5)
    tree = KDTree(points)
    spacing = np.ravel(tree.query(points, [min(_NEIGHBOURS + 1, len(points))])[0])
    # A remote island must not colour the sea around it.
    reach = _REACH * np.minimum(spacing, np.quantile(spacing, 0.95))
    distances, nearest = tree.query(centres)
    values = np.where(distances <= np.maximum(reach[nearest], window.square), logs[nearest], np.nan)

    column, row = np.floor((points - window.corner) / window.square).astype(int).T
    is_inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
    square, weights = (row * columns + column)[is_inside], exposure[is_inside] + 1e-9
    totals = np.bincount(square, weights, len(values))
    np.divide(np.bincount(square, weights * logs[is_inside], len(values)), totals, out=values, where=totals > 0)
    return values.reshape(rows, columns)


def _class_edges(logs: Floats) -> Floats:
    """Return edges in equal steps of the logarithm around 1, such that few areas lie beyond the outer ones."""
    steps = np.arange(len(COLOURS) - 1) - (len(COLOURS) - 2) / 2
    step = max(float(np.quantile(np.abs(logs), 0.9)) / steps[-1], _SMALLEST_STEP)
    return np.exp(step * steps).round(2 if step >= 0.02 else 3)


def _layers(classes: Indices) -> list[tuple[str, str]]:
    """Draw each run of squares with one colour as a line."""
    runs: dict[int, list[str]] = {}
    for y, row in enumerate(classes.tolist()):
        x = 0
        for shade, squares in groupby(row):
            length = len(list(squares))
            runs.setdefault(shade, []).append(f"M{x} {y}h{length}")
            x += length
    return [(COLOURS[shade], "".join(runs[shade])) for shade in sorted(runs) if shade != _BLANK]


def _scale_bar(window: Window) -> tuple[float, str]:
    most = float(window.size.max()) / 4
    unit = 10 ** np.floor(np.log10(most))
    length = float(max(unit * multiple for multiple in (1, 2, 5) if unit * multiple <= most))
    return round(length / window.square, 1), f"{length:,g} km"


def territory_maps(territory: dict[str, Any]) -> list[Map]:
    """Return a map of each measure, and then their close-ups."""
    areas = {name: np.array(values, float) for name, values in territory["areas"].items() if name != "level"}
    is_placed = np.isfinite(areas["latitude"])
    if not is_placed.any():
        return []
    points = _projected(areas["latitude"][is_placed], areas["longitude"][is_placed])
    exposure = areas["exposure"][is_placed]
    whole = _whole_window(points)
    close_up = _close_up(points, exposure, whole)

    def drawn(measure: str, window: Window) -> Map | None:
        values = areas[measure][is_placed]
        is_known = values > 0
        if not is_known.any():
            return None
        logs = np.log(values[is_known])
        edges = _class_edges(logs)
        squares = _rasterised(points[is_known], logs, exposure[is_known], window)
        classes = np.where(np.isnan(squares), _BLANK, np.log(edges).searchsorted(squares))
        frame = None
        if close_up and window is whole:
            x, y = ((close_up.corner - whole.corner) / whole.square).round(1).tolist()
            frame = (x, y, _CLOSE_UP_SIDE * _SQUARES)
        note = "" if window is whole else "in the frame, where the policies are densest"
        height, width = classes.shape
        labels = [f"{edge:g}" for edge in edges]
        return Map(_TITLES[measure], note, width, height, _layers(classes), labels, _scale_bar(window), frame)

    maps = (drawn(measure, window) for window in (whole, close_up) if window for measure in _TITLES if measure in areas)
    return [each for each in maps if each]
