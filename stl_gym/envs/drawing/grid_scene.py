"""A grid, its regions and the robot's trail, as text and as a picture."""

from __future__ import annotations

import itertools
import string
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from stl_gym.envs.drawing.status_frame import INK, font
from stl_gym.envs.worlds.grid import Grid
from stl_gym.logic import syntax as s
from stl_gym.logic.monitor import Monitor

_FLOOR, _WALL, _LINES, _ROBOT, _TRAIL = "#fafaf7", "#40454d", "#d9d9d4", "#1456b8", "#6b9be3"
_GOALS = ("#a8ddb5", "#fbd88a", "#cbb8ec", "#9fdbe3", "#d5e08c", "#f2bfe0")
_HAZARD = "#f3a9a0"
_SIDE = 384
_ROOMY = 10  # The least side of a cell, in pixels, that gets an outline and a letter.


def regions(grid: Grid, monitor: Monitor) -> dict[str, np.ndarray]:
    """The cells [row, column] of the map's regions, and of the formulas' conditions on position."""
    conditions = dict(monitor.named_conditions)
    if not conditions:
        on_position = [atom for atom in monitor.conditions if {"x", "y"} & set(atom.signals)]
        conditions = {str(number): atom for number, atom in enumerate(on_position, 1)}
    read = [name for name in monitor.signals if name in grid.signals and name not in ("x", "y")]
    found = {n: grid.signals[n].reshape(grid.cells.shape) > 0 for n in [*grid.regions, *read]}
    for name, condition in conditions.items():
        truth = np.broadcast_to(condition.truth(grid.signals), grid.cells.size)
        found[name] = truth.reshape(grid.cells.shape) & (grid.cells != "#")
    return found


def _sought(formula: s.Formula, wanted: bool = True) -> set[str]:
    """The propositions that occur without a negation."""
    if isinstance(formula, s.Proposition):
        return {formula.name} if wanted else set()
    parts = [child for child in formula.children if isinstance(child, s.Formula)]
    negates_first = isinstance(formula, s.Not | s.Implies)
    return set().union(
        *(_sought(part, wanted != (negates_first and not i)) for i, part in enumerate(parts))
    )


def text(grid: Grid, monitor: Monitor, trail: Sequence[int]) -> str:
    """The robot is @, and its trail is *. A legend gives the marks of the named regions."""
    marks, areas = grid.cells.copy(), regions(grid, monitor)
    named = [name for name in grid.regions if (areas[name] != (grid.cells == name)).any()]
    taken = {*np.unique(marks).tolist(), *(name[0] for name in areas if name not in named)}
    # The smaller region shows where two overlap.
    for name in sorted(areas, key=lambda name: areas[name].sum()):
        blank, mark = areas[name] & (marks == "."), name[0]
        if name in named and blank.any():
            mark = next((one for one in name + string.ascii_letters if one not in taken), "?")
            taken.add(mark)
        marks[blank] = mark
    legend = [f"{name}: {' '.join(np.unique(marks[areas[name]]))}" for name in named]
    flat = marks.ravel()
    flat[[cell for cell in trail if flat[cell] == "."]] = "*"
    flat[list(trail[-1:])] = "@"
    return "\n".join([*(" ".join(row) for row in marks[::-1]), *legend])


def _labelled_cells(name: str, cells: np.ndarray, side: int) -> list[int]:
    """A letter is written in every cell that has room, and a word once for each patch."""
    if len(name) == 1:
        return np.flatnonzero(cells).tolist() if side >= _ROOMY else []
    from scipy import ndimage

    patches, firsts = np.unique(ndimage.label(cells[::-1])[0], return_index=True)
    rows, columns = np.divmod(firsts[patches > 0], cells.shape[1])
    found = ((len(cells) - 1 - rows) * cells.shape[1] + columns).tolist()
    return found if side >= _ROOMY else found[:1]


def picture(grid: Grid, monitor: Monitor, trail: Sequence[int] = ()) -> Image.Image:
    """Regions that the formulas only ever negate are red. Regions that overlap get a band each."""
    side = max(_SIDE // max(grid.width, grid.height), 2)
    size = 2 * side  # Drawn at twice the size and then reduced, for smooth lines.
    image = Image.new("RGB", (grid.width * size, grid.height * size), _FLOOR)
    draw = ImageDraw.Draw(image)

    def centre(cell: int) -> tuple[float, float]:
        row, column = divmod(cell, grid.width)
        return (column + 0.5) * size, (grid.height - row - 0.5) * size

    def around(cell: int, radius: float) -> tuple[float, float, float, float]:
        x, y = centre(cell)
        return x - radius, y - radius, x + radius, y + radius

    sought = set().union(*map(_sought, monitor.formulas))
    colours, areas = itertools.cycle(_GOALS), regions(grid, monitor)
    fills = [
        (_HAZARD if name in monitor.signals and name not in sought else next(colours), cells)
        for name, cells in areas.items()
    ]
    layers: dict[int, list[str]] = {}
    for colour, cells in [*fills, (_WALL, grid.cells == "#")]:
        for cell in np.flatnonzero(cells).tolist():
            layers.setdefault(cell, []).append(colour)
    for cell, own in layers.items():
        left, top, right, bottom = around(cell, size / 2)
        for band, colour in enumerate(own):
            draw.rectangle((left, top + band * size / len(own), right, bottom), colour)
    if side >= _ROOMY:
        for cell in range(grid.cells.size):
            draw.rectangle(around(cell, size / 2), outline=_LINES)
    if trail:
        draw.line([centre(cell) for cell in trail], _TRAIL, max(size // 12, 2), joint="curve")
        for cell in trail:
            draw.ellipse(around(cell, max(size / 12, 2)), _TRAIL)
    letters = font(int(max(0.24 * size, min(24, 0.7 * size))))
    words = letters if side >= 2 * _ROOMY else font(24)
    written: list[tuple[float, float, float, float]] = []
    for name, cells in [*areas.items(), ("S", grid.cells == "S")]:
        face = letters if len(name) == 1 else words
        width, height = draw.textlength(name, face), 1.1 * face.size
        for cell in _labelled_cells(name, cells, side):
            x, y = around(cell, 0.44 * size)[:2]
            x = max(min(x, image.width - width - 2), 0)
            while any(
                a < x + width and x < c and b < y + height and y < d for a, b, c, d in written
            ):
                y += height
            draw.text((x, min(y, image.height - height)), name, INK, face)
            if len(name) > 1:
                written.append((x, y, x + width, y + height))
    if trail:
        draw.ellipse(around(trail[-1], max(size / 4, 6)), _ROBOT, "white", max(size // 30, 1))
    return image.reduce(2)
