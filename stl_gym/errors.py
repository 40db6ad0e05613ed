"""The package's exceptions and warnings."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


class STLGymError(Exception):
    """Base class of every error that STL-Gym raises."""


class InputError(STLGymError, ValueError):
    """An argument, a file or a signal is not valid."""


class FormulaError(InputError):
    """A formula's text is not valid. `position` is the offset of the fault, when it has one."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position


class LimitError(InputError):
    """The input is beyond one of the limits in `stl_gym.limits`."""


class NoModelError(InputError):
    """An exact answer was asked of an environment whose dynamics are not known."""


class MissingExtraError(InputError):
    """The task is sound, but its environment needs a package that is not installed."""


class InfeasibleError(InputError):
    """No policy meets the thresholds. `reachable` holds each constraint's best probability."""

    def __init__(self, message: str, reachable: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.reachable = tuple(reachable)


class SolverError(STLGymError):
    """A linear program ended without an accurate solution."""


class BudgetError(STLGymError):
    """A step was asked for after the step budget was spent."""


class WorkerError(STLGymError):
    """A process that steps copies of an environment has died or failed."""


class ThresholdWarning(UserWarning):
    """Learning ended with a policy that misses a threshold, or that could not be certified."""


class FormulaWarning(UserWarning):
    """A formula is valid, but probably does not say what its author means."""


class HeldValuesWarning(UserWarning):
    """A threshold is met only because signals were held after episodes that ended early."""


class CopyWarning(UserWarning):
    """No true copy of an environment could be had, so it is stepped alone."""


def choices(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known name, then all of them."""
    names = sorted(known)
    near = difflib.get_close_matches(word, names, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Known: {', '.join(names) or 'none'}."
