"""A task's scene together with the time and the state of each formula."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from stl_gym.logic.mission import Mission
from stl_gym.logic.monitor import MonitorState

INK = "#22262b"
_VERDICT_COLOURS = {
    **dict.fromkeys(("open", "to do", "so far"), "#6b7280"),
    **dict.fromkeys(("holds", "done"), "#15803d"),
    "failed": "#c0271d",
}
_WIDTH, _MARGIN, _LINE, _CHARACTERS = 416, 16, 19, 42


@functools.cache
def font(size: int) -> Any:
    """DejaVu Sans, which ships with Matplotlib and has the symbols of logic."""
    spec: Any = find_spec("matplotlib")
    return ImageFont.truetype(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", size)


Status = tuple[str, list[tuple[str, str]], str]


def status(mission: Mission, texts: Sequence[str], state: MonitorState) -> Status:
    """The time, each formula with its verdict, and the flags."""
    formulas = []
    for i, formula in enumerate(texts):
        verdict = "failed" if state.failed >> i & 1 else "holds" if state.held >> i & 1 else "open"
        formulas.append((verdict, " ".join(formula.split())))
    flags = zip(mission.monitor.flag_names, state.flags, strict=True)
    shown = (
        f"{name}={'⊥' if name.startswith('fin') and value == 2 else value}" for name, value in flags
    )
    return f"time {max(state.time, 0)} / {mission.horizon}", formulas, "  ".join(shown)


def text(scene: str, shown: Status) -> str:
    time, formulas, flags = shown
    verdicts = [f"{verdict:6} {formula}" for verdict, formula in formulas]
    return "\n".join([scene, f"{time}   {flags}", *verdicts, ""])


def picture(scene: Image.Image, shown: Status, goals: Sequence[tuple[str, str]] = ()) -> np.ndarray:
    """Under the scene: the time, each formula with its verdict, and the goals in words."""
    time, formulas, _ = shown
    scene.thumbnail((_WIDTH - 2 * _MARGIN, _WIDTH))
    rows = [
        (word, textwrap.wrap(one, _CHARACTERS, max_lines=4, placeholder=" ..."))
        for word, one in (*formulas, *goals)
    ]
    height = scene.height + 2 * _MARGIN + _LINE + 4 + sum(6 + _LINE * len(one) for _, one in rows)
    image = Image.new("RGB", (_WIDTH, height + height % 2), "white")  # Video needs even sizes.
    image.paste(scene, ((_WIDTH - scene.width) // 2, _MARGIN))
    draw, y = ImageDraw.Draw(image), scene.height + _MARGIN + 8
    draw.text((_MARGIN, y), time, INK, font(14))
    y += _LINE
    for number, (word, lines) in enumerate(rows):
        y += 6
        colour, is_formula = _VERDICT_COLOURS[word], number < len(formulas)
        if is_formula:
            draw.rounded_rectangle((_MARGIN, y, _MARGIN + 52, y + 17), 4, colour)
        ink = "white" if is_formula else colour
        draw.text((_MARGIN + 26, y + 9), word, ink, font(12), anchor="mm")
        for line in lines:
            draw.text((_MARGIN + 60, y + 1), line, INK, font(13))
            y += _LINE
    return np.array(image)


class Window:
    """The window of the "human" render mode."""

    def __init__(self, title: str) -> None:
        import pygame

        self._pygame, self._title, self._clock = pygame, title, pygame.time.Clock()

    def show(self, frame: np.ndarray, frames_per_second: int) -> None:
        pygame, size = self._pygame, frame.shape[1::-1]
        pygame.display.init()
        screen = pygame.display.get_surface()
        if screen is None or screen.get_size() != size:
            screen = pygame.display.set_mode(size)
            pygame.display.set_caption(self._title)
        pygame.surfarray.blit_array(screen, frame.swapaxes(0, 1))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(frames_per_second)

    def close(self) -> None:
        self._pygame.display.quit()
