"""Text in observations, such as MiniGrid's mission, which no learner takes as it is."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from stl_gym.errors import InputError

_MOST_TEXTS = 10_000  # Networks get a one-hot input for each.


class Texts(spaces.Discrete):
    """One of a few texts, known by its position. With none listed, any text is number 0."""

    def __init__(self, texts: Sequence[str]) -> None:
        super().__init__(max(len(texts), 1))
        self.texts = list(texts)
        self._numbers = {text: number for number, text in enumerate(texts)}

    def numbers(self, texts: Any) -> np.ndarray:
        """The number of a text, or of each of a batch."""
        found = [self._numbers.get(text, -1) if self.texts else 0 for text in np.ravel(texts)]
        if -1 in found:
            unknown = str(np.ravel(texts)[found.index(-1)])
            raise InputError(f"The text {unknown!r} is not among those of the observation space.")
        return np.reshape(found, np.shape(texts))


def without_text(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """`space` with each text numbered, or left out if it is constant or cannot be listed."""
    if isinstance(space, spaces.Tuple):
        parts = [without_text(part) for part in space]
        same = all(new is old for new, old in zip(parts, space, strict=True))
        return space if same else spaces.Tuple(parts)
    if isinstance(space, spaces.Dict):
        named = {key: without_text(part) for key, part in space.items()}
        if all(named[key] is part for key, part in space.items()):
            return space
        kept = [(key, part) for key, part in named.items() if getattr(part, "texts", True)]
        return spaces.Dict(kept or list(named.items()))
    if isinstance(space, spaces.Text) or hasattr(space, "mission_func"):
        return Texts(_listed(space))
    return space


def _listed(space: Any) -> list[str]:
    # MiniGrid's MissionSpace fills a sentence from lists of words. BabyAI's only pretends to.
    if type(space).__name__ == "MissionSpace":
        words = space.ordered_placeholders or []
        if math.prod(map(len, words)) <= _MOST_TEXTS:
            texts = sorted({space.mission_func(*chosen) for chosen in itertools.product(*words)})
            return texts if len(texts) > 1 else []
    warnings.warn(
        f"The observation's text ({type(space).__name__}) is hidden from the learner, though "
        "signals can read it. If the task depends on it, turn it into numbers with a wrapper.",
        stacklevel=2,
    )
    return []
