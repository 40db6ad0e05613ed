"""Training a model that is only known to have `learn` and `predict`."""

from __future__ import annotations

import contextlib
import inspect
import io
import pickle
import random
import sys
from collections.abc import Iterator
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from stl_gym.agents.deep.experience import Situations
from stl_gym.agents.deep.stream import Stream
from stl_gym.agents.deep.training_env import learner_actions
from stl_gym.errors import InputError
from stl_gym.policies import ModelPolicy, Policy


class Driver:
    """Runs one model through all rounds."""

    def __init__(self, model: Any, env: Any) -> None:
        if not (hasattr(model, "learn") and hasattr(model, "predict")):
            raise InputError(f"The oracle built {model!r}, which lacks learn or predict.")
        self.model, self.env = model, env
        self.stream: Stream = env.stream
        self.imitates = self.replays = self.truncates = False
        self.repeats = 1
        """The steps for which each action is held."""

    def train(self, steps: int, planned: int) -> None:
        """Take about `steps` of the `planned` that are left in the run."""
        self.env.interrupted = True
        takes = inspect.signature(self.model.learn).parameters
        self.model.learn(
            steps, **({"reset_num_timesteps": False} if "reset_num_timesteps" in takes else {})
        )

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Forget what is learned meanwhile, if the model allows it."""
        yield

    def expect_imitation(self) -> None:
        """Hear that the model will start from a plan."""

    def imitate(self, situations: Situations, actions: np.ndarray, updates: int) -> None:
        """Fit the model to these actions. Only called if `imitates`."""
        raise NotImplementedError

    def look_ahead(self, share: float, first: float, most: float) -> None:
        """Set the discount for this `share` of the training, if it is ours to set.

        It rises from `first` to the problem's own, or to `most`.
        """

    def hold_actions(self, repeats: int, first: int, last: int) -> None:
        """Change `repeats`, on its way from `first` (above 1) to `last`, and keep the sight."""
        raise NotImplementedError

    def rewind(self, response: Any) -> None:
        """Go on from an earlier response, if the model allows it."""

    def snapshot(self) -> Policy:
        """A copy of the model, whose environment has the spaces but cannot be stepped."""
        idle: gym.Env[Any, Any] = gym.Env()
        idle.observation_space = self.env.observation_space
        idle.action_space = self.env.action_space
        simulator = self.stream.simulator
        model, shift = self._thawed(self.state(), idle), learner_actions(simulator.action_space)[1]
        return ModelPolicy(simulator.layout, simulator.action_space, model, shift)

    def state(self) -> Any:
        buffer = io.BytesIO()
        pickler = cloudpickle.Pickler(buffer)
        pickler.persistent_id = lambda part: "env" if part is self.env else None
        try:
            pickler.dump(self.model)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Responses are copies of the model, which cannot be pickled: {error}"
            ) from error
        return buffer.getvalue()

    def restore(self, state: Any) -> None:
        self.model = self._thawed(state, self.env)
        self.env._last = None

    @staticmethod
    def _thawed(frozen: bytes, env: Any) -> Any:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: Any) -> Any:
                return env

        return Unpickler(trusted(frozen)).load()


def trusted(stored: Any) -> io.BytesIO:
    """Stored bytes that may be unpickled. Bytes are themselves stored as a pickle, so a file that
    was opened without trust cannot give any. It could give an array of the same content.
    """
    if type(stored) is not bytes:
        raise InputError("The saved model is damaged: it is not stored as a pickle, but needs one.")
    return io.BytesIO(stored)


def seed_global_generators(seed: int) -> None:
    """For learners that draw from the global generators, as SB3's do."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
