"""What the parser knows of the parts that it has built, and of their names."""

from __future__ import annotations

from typing import NamedTuple

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.logic import syntax as s
from stl_gym.logic.text import timing

_PASSES_ALLOWED = 4  # Over a formula of the largest size: a few seconds.


class Piece(NamedTuple):
    """A node with its place in the text, and its extent once all names are expanded."""

    node: s.Node
    position: int
    depth: int = 1
    size: int = 1
    ahead: int = 0
    """How many steps on its signals are read, as in x[t+1]."""
    is_vector: bool = False
    fault: InputError | None = None
    """A bound in it does not suit the sampling period. That matters only if the piece is used."""
    is_bare: bool = False
    """It is a chain of `and` or of `or`, without parentheses."""


class Scope:
    """The names that the texts so far have defined, and those that they took for signals."""

    def __init__(self, clock: timing.Timing) -> None:
        self.timing = clock
        self.names: dict[str, Piece] = {}
        self.signals: set[str] = set()
        self.numbers: set[str] = set()
        """The signals that were declared with a numeric type."""
        self._visited = 0

    def visit(self, piece: Piece) -> None:
        """Count a pass over a whole piece. A short name can stand for a large one, many times."""
        self._visited += piece.size
        what = "the number of operands that are shifted, in a norm or in a bound"
        limits.enforce("FORMULA_NODES", self._visited // _PASSES_ALLOWED, what)
