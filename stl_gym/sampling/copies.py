"""Where the copies of an environment come from, and the checks that they are true."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from stl_gym.envs.core import generators, running_statistics
from stl_gym.envs.core.likeness import changed_attribute, same_values
from stl_gym.envs.core.object_graph import ObjectGraph
from stl_gym.envs.core.true_copy import Copier, FalseCopyError
from stl_gym.envs.core.wrapper_chain import OLD_GYM
from stl_gym.errors import BudgetError, InputError
from stl_gym.policies.actions import mask_holder, random_action
from stl_gym.sampling.problem import Problem
from stl_gym.support import global_generators

_COMPARED_INFO = ("signals", "cost", "costs")


class Copies:
    """Called with a copy's number, makes it. Raises `FalseCopyError` if none could be true.

    `salt` tells apart the sets of copies that one run makes.
    """

    def __init__(self, problem: Problem, salt: int) -> None:
        self._factory, self._salt = problem.factory, salt
        self._spare: list[Any] = []
        if self._factory:
            self._statistics = running_statistics.read(problem.env)
            self._spare.append(_second_product(problem, self._factory))
            return
        # The original goes on stepping, so all others are made from this one, which does not.
        first = Copier(problem.env)
        self._template = first.copy()
        if name := changed_attribute(problem.env, self._template, first.built_anew, strict=False):
            raise FalseCopyError(f"a copy differs from it in {name}")
        self._copier = Copier(self._template)

    def __call__(self, number: int) -> Any:
        if not self._factory:
            return self._copier.copy((self._salt, number))
        product = self._spare.pop() if self._spare else self._factory()
        generators.reseed_copy(product, number, self._salt)
        if not any(entry["moving"] for entry in self._statistics):
            running_statistics.freeze(product, self._statistics)
        return product

    def __getstate__(self) -> dict[str, Any]:
        """The copier knows objects by their addresses, so another process needs its own."""
        return {key: value for key, value in vars(self).items() if key != "_copier"} | {
            "_spare": []
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self._factory:
            self._copier = Copier(self._template)

    def rehearse(self, original: Any, steps: int, spend: Callable[[int], None]) -> None:
        """Give the original and a copy the same seeds and actions, and compare all they return.

        The copy moves first, so a signal that reads the original lags, and shared state is moved
        twice. Each step of either is paid with `spend`.
        """
        twin = self(0) if self._factory else self._copier.copy()
        if self._factory:
            generators.reseed_copy(original, 0, self._salt)
        actions, masked = copy.deepcopy(original.action_space), mask_holder(original)
        actions.seed(self._salt)
        over = True
        for step in range(steps // 2):
            if over:
                _both(twin, original, "reset", seed=self._salt + step)
            spend(2)
            result = _both(twin, original, "step", random_action(actions, masked))
            over = len(result) != 5 or result[2] or result[3]


def _both(twin: Any, original: Any, method: str, *arguments: Any, **options: Any) -> Any:
    """The original's result. An environment may draw from the global generators."""
    failure = None
    with global_generators.undisturbed():
        try:
            mirrored = _summary(getattr(twin, method)(*copy.deepcopy(arguments), **options))
        except BudgetError:
            raise
        except Exception as error:
            failure = error
    result = getattr(original, method)(*arguments, **options)  # Its errors are the user's to see.
    if method == "reset" and not (isinstance(result, tuple) and isinstance(result[-1], dict)):
        raise InputError(f"reset does not follow Gymnasium's API. {OLD_GYM}")
    if failure is not None:
        raise FalseCopyError(f"a copy fails in {method} ({failure!r})") from failure
    for what, value in _summary(result).items():
        if not same_values(value, mirrored.get(what)):
            raise FalseCopyError(
                f"with the same seed and actions, a copy differs from it in the {what}"
            )
    return result


def _summary(result: tuple[Any, ...]) -> dict[str, Any]:
    observation, *outcome, info = result
    told = {key: info[key] for key in _COMPARED_INFO if key in info}
    return copy.deepcopy({**told, "observation": observation, "reward or ending": outcome})


def _second_product(problem: Problem, factory: Callable[[], Any]) -> Any:
    """One more environment from the factory, if it is apart from the first."""
    second = factory()
    old, new = ObjectGraph(problem.env), ObjectGraph(second)
    if problem.env.unwrapped is second.unwrapped:
        raise FalseCopyError("the function returns the same inner environment each time")
    if new.links(old.functions, [env for env in new.environments if id(env) not in old.parts])[0]:
        problem.env = second
        raise FalseCopyError("the signals of all that the function builds read the latest one")
    return second
