"""Checks that a step of unknown code follows a table of transitions, by trying every case.

A copy of the environment is driven through each outcome of each action, from each combination of
attributes that it can reach. Its generator is rigged to give the two ends of the outcome's range.
"""

from __future__ import annotations

import collections
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from stl_gym.envs.core.finite_model import FiniteModel
from stl_gym.envs.core.true_copy import Copier
from stl_gym.errors import NoModelError
from stl_gym.support.global_generators import undisturbed

_MOST_TRIALS = 200_000
_EDGE = 1e-9  # Of an outcome's range of random numbers, which is left to rounding.
_CONSTANTS = ("P", "_model", "initial_state_distrib", "observation_space", "action_space")
_INCIDENTAL = ("_np_random", "_np_random_seed", "spec", "render_mode")


class _Mismatch(Exception):
    """The message says what the environment does that its table does not."""


class _RiggedGenerator(np.random.Generator):
    """Gives `luck` as the one uniform number of a step. Any other draw moves its state."""

    luck: float | None = None

    def random(self, size: Any = None, *arguments: Any, **options: Any) -> Any:
        luck, self.luck = self.luck, None
        if luck is None:
            raise _Mismatch("it draws more than one random number in a step")
        return luck if size is None else np.full(size, luck)


def audit(env: gym.Env[Any, Any], model: FiniteModel, horizon: int) -> tuple[np.ndarray, set[str]]:
    """Which [state, action] the masks allow, and the attributes that change within an episode.

    Raises `NoModelError` unless the innermost environment is seen to follow `model`.
    """
    name = type(env.unwrapped).__name__
    try:
        with undisturbed():
            return _Audit(Copier(env).copy(), model, horizon).run()
    except Exception as error:
        reason = error if isinstance(error, _Mismatch) else f"a copy of it failed ({error!r})"
        raise NoModelError(
            f"The table of transitions of {name} cannot be trusted: {reason}. To solve the table "
            "alone, give its arrays to FiniteEnv."
        ) from error


class _Audit:
    def __init__(self, env: gym.Env[Any, Any], model: FiniteModel, horizon: int) -> None:
        self._model, self._horizon = model, horizon
        self._inner: Any = env.unwrapped
        masked = env.has_wrapper_attr("action_masks")
        self._masks = env.get_wrapper_attr("action_masks") if masked else None
        self._first_state = int(getattr(self._inner.observation_space, "start", 0))
        self._first_action = int(getattr(self._inner.action_space, "start", 0))
        self._generator = self._inner.np_random = _RiggedGenerator(np.random.PCG64(0))
        self._inner.render_mode = None
        attributes = vars(self._inner)
        self._fixed = {n: attributes[n] for n in (*_CONSTANTS, *_INCIDENTAL) if n in attributes}
        self._allowed: dict[int, list[bool]] = {}
        self._earliest: dict[tuple[int, bytes], int] = {}
        self._variants: collections.Counter[tuple[int, bool]] = collections.Counter()
        self._waiting: collections.deque[tuple[int, bytes]] = collections.deque()
        self._trials = 0

    def run(self) -> tuple[np.ndarray, set[str]]:
        before, constants = _generator_states(self._generator), self._constants()
        fresh, starts = self._snapshot(), list(_ranges(self._model.initial))
        for start in starts:
            self._reset(fresh, *start)
        while self._waiting:
            state, snapshot = key = self._waiting.popleft()
            self._reset(snapshot, *starts[0])  # Something may last from one episode to the next.
            if self._earliest[key] < self._horizon and state >= 0:
                self._try_actions(state, snapshot, self._earliest[key])
            if _generator_states(self._generator) != before:
                raise _Mismatch("it draws random numbers other than one np_random.random()")
        if self._constants() != constants:
            raise _Mismatch("it changes the table as it runs")
        allowed = np.ones((self._model.state_count, self._model.action_count), bool)
        allowed[list(self._allowed)] = list(self._allowed.values())
        return allowed, _differing([pickle.loads(snapshot) for _, snapshot in self._earliest])

    def _constants(self) -> bytes:
        return pickle.dumps([vars(self._inner).get(name) for name in _CONSTANTS[:3]])

    def _snapshot(self) -> bytes:
        attributes = vars(self._inner).items()
        changeable = {n: one for n, one in attributes if self._fixed.get(n, self) is not one}
        return pickle.dumps(sorted(changeable.items()))

    def _trial(self, snapshot: bytes, luck: float, call: Callable[..., Any], *given: int) -> Any:
        self._trials += 1
        if self._trials > _MOST_TRIALS:
            raise _Mismatch("it has too many cases to check")
        attributes = vars(self._inner)
        attributes.clear()
        attributes.update(self._fixed, **dict(pickle.loads(snapshot)))
        self._generator.luck = luck
        return call(*given)

    def _reset(self, snapshot: bytes, state: int, luck: float) -> None:
        observation, _ = self._trial(snapshot, luck, self._inner.reset)
        if observation != self._first_state + state:
            raise _Mismatch("reset does not follow its distribution of starts")
        self._note(state, 0)

    def _try_actions(self, state: int, snapshot: bytes, time: int) -> None:
        model = self._model
        for action in np.flatnonzero(self._allowed[state]).tolist():
            pair, given = (model.period(time), state, action), self._first_action + action
            for outcome, luck in _ranges(model.chances[pair]):
                seen, reward, ended, cut, _ = self._trial(snapshot, luck, self._inner.step, given)
                place = (*pair, outcome)
                following, ends = int(model.next_states[place]), bool(model.ends[place])
                found = seen - self._first_state, reward, bool(ended)
                if found != (following, model.rewards[place], ends):
                    raise _Mismatch(
                        f"in the state {self._first_state + state}, the action {given} can have "
                        "another result than the table says"
                    )
                if cut and not ends and time + 1 < self._horizon:
                    raise _Mismatch("it can truncate an episode before the horizon")
                self._note(-1 if ends else following, time + 1)

    def _note(self, state: int, time: int) -> None:
        """Queue what the environment is now. The state -1 is the end of an episode."""
        key = state, self._snapshot()
        if time >= self._earliest.get(key, self._horizon + 1):
            return
        if key not in self._earliest and state >= 0:
            # There is room for the last move and for a clock, but not for an endless count.
            self._variants[state, time > 0] += 1
            room = 2 * (self._model.action_count + 1) * (self._horizon if time else 1)
            if self._variants[state, time > 0] > room:
                raise _Mismatch("it keeps more state than the table shows")
            mask = [True] * self._model.action_count
            if self._masks is not None and time < self._horizon:
                mask = np.asarray(self._masks(), bool).reshape(len(mask)).tolist()
            if time < self._horizon and self._allowed.setdefault(state, mask) != mask:
                raise _Mismatch("its action masks depend on more than the state")
        self._earliest[key] = time
        self._waiting.append(key)


def _ranges(chances: np.ndarray) -> Iterator[tuple[int, float]]:
    """Each possible outcome, with the least and then the greatest random number that picks it."""
    low = 0.0
    for outcome, chance in enumerate(chances.tolist()):
        if chance > _EDGE:
            margin = max(_EDGE * chance, 1e-14)
            yield from ((outcome, low + margin), (outcome, low + chance - margin))
        low += chance


def _generator_states(generator: np.random.Generator) -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return generator.bit_generator.state, legacy[1].tobytes(), legacy[2:], random.getstate()


def _differing(snapshots: list[list[tuple[str, Any]]]) -> set[str]:
    values = collections.defaultdict(set)
    for snapshot in snapshots:
        for name, value in snapshot:
            values[name].add(pickle.dumps(value))
    return {name for name, seen in values.items() if len(seen) > 1}
