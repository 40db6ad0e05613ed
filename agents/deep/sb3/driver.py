"""Training a Stable-Baselines3 model in rounds."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import maybe_transpose
from stable_baselines3.common.type_aliases import TrainFrequencyUnit
from stable_baselines3.common.vec_env import VecEnv

from stl_gym.agents.deep.experience import Moves, Situations
from stl_gym.agents.deep.network_policy import NetworkPolicy
from stl_gym.agents.deep.plain_driver import Driver, seed_global_generators
from stl_gym.agents.deep.sb3 import blueprints, imitation, internals
from stl_gym.agents.deep.sb3.bounds_loss import means_in_bounds
from stl_gym.agents.deep.training_env import learner_actions
from stl_gym.errors import InputError

_RETURN_SCALE = 10.0  # Suits the learning rates, and SAC's first temperature.
_MOST_REPLAYED = 200_000  # Moves in one refill, which then takes a fraction of a second.
_FULL_SIGHT_FROM = 0.9  # The share of the training after which the discount is the problem's own.
_LAST_NOISE = 0.1  # As a share of half the range of the actions.
_SMALL_NETWORK = 500_000  # Parameters.


class _RoundOver(Exception):
    """Ends `learn` between two rollouts, where SB3's own way to stop would drop one."""


class _Supervisor(BaseCallback):
    def __init__(self, driver: SB3Driver, last_start: int) -> None:
        super().__init__()
        self._driver, self._last_start, self._next_refill = driver, last_start, 0

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps > self._last_start:
            raise _RoundOver
        if self._driver.replays and self.model.num_timesteps >= self._next_refill:
            self._next_refill = self.model.num_timesteps + self._driver.refill_replay()

    def _on_step(self) -> bool:
        return True


class SB3Driver(Driver):
    """Keeps one schedule through all rounds, and replays moves at the present prices."""

    def __init__(self, model: Any, env: Any) -> None:
        super().__init__(model, env)
        self.replays = getattr(model, "replay_buffer", None) is not None
        # DQN's Huber loss caps errors above 1, and so would play down rare, large penalties.
        self.stream.return_scale = 1.0 if hasattr(model, "q_net") else _RETURN_SCALE
        self.entropy_schedule: Callable[[float], float] | None = None
        self.last_discount: float | None = None
        """The discount to end with, if that is ours to set."""
        self._decision_length = self._last_length = 1.0
        self.first_noise: float | None = None
        """If set, the deviation of real actions is not learned, but falls from here."""
        self.imitates = imitation.can_imitate(model)
        self.truncates = isinstance(env, VecEnv)
        self.repeats = getattr(env, "repeats", 1)
        internals.quieten(model)

    def look_ahead(self, share: float, first: float, most: float) -> None:
        """With shaped rewards, a low discount trusts the aids for all that lies further on."""
        if self.last_discount is not None:
            first, last = (min(self.last_discount, one**self._last_length) for one in (first, most))
            fade = min(share / _FULL_SIGHT_FROM, 1.0) ** 2
            discount = first + (last - first) * fade
            internals.set_discount(self.model, discount**self._decision_length)
        # A learned noise dies out too soon, and a gait must not come to depend on a lasting one.
        if self.first_noise:
            kept = max((aid.lasting_noise for aid in self.stream.aids), default=0)
            last = max(kept * self.first_noise, _LAST_NOISE)
            noise = np.interp(share, (0, 1), np.log([self.first_noise, last]))
            self.model.policy.log_std.requires_grad_(False).fill_(noise)

    def hold_actions(self, repeats: int, first: int, last: int) -> None:
        """The model counts decisions, so its count is converted, to keep its schedules in place."""
        self.model.num_timesteps = self.model.num_timesteps * self.repeats // repeats
        self.repeats = self.env.repeats = repeats
        # The learner's own discount is for the last holds, and an aid's for the first.
        self._decision_length, self._last_length = repeats / last, last / first

    def _rollout_steps(self) -> int:
        model = self.model
        if not self.replays:
            return int(model.n_envs * getattr(model, "n_steps", 1))
        by_steps = model.train_freq.unit == TrainFrequencyUnit.STEP
        length = 1 if by_steps else self.stream.simulator.longest
        return int(model.n_envs * model.train_freq.frequency * length)

    def train(self, steps: int, planned: int) -> None:
        model, steps, planned = self.model, steps // self.repeats, -(-planned // self.repeats)
        if self.entropy_schedule:
            model.ent_coef = self.entropy_schedule(planned / (planned + model.num_timesteps))
        seed = int(self.stream.simulator.rng.integers(2**31))
        seed_global_generators(seed)
        model.action_space.seed(seed)
        internals.forget_episodes(model)  # The copies have run other episodes since.
        if "reset_num_timesteps" not in inspect.signature(model.learn).parameters:
            self._evolve(steps)
            return
        supervisor = _Supervisor(self, model.num_timesteps + steps - self._rollout_steps())
        # SB3 is told of all the steps that are left, so its schedules run once over all rounds.
        bounded = means_in_bounds(model.policy) if self.first_noise else contextlib.nullcontext()
        with contextlib.suppress(_RoundOver), _tuned_for(model.policy), bounded:
            model.learn(planned, callback=supervisor, reset_num_timesteps=False)

    def _evolve(self, steps: int) -> None:
        """ARS counts from 0 in each call, and leaves its last trial in the policy."""
        try:
            self.model.learn(steps)
        finally:
            self.model.policy.load_from_vector(self.model.weights.cpu())

    def refill_replay(self) -> int:
        """Fill the model's buffer anew. Returns the steps after which it has been read through."""
        model, stream, buffer = self.model, self.stream, self.model.replay_buffer
        assert stream.experience is not None
        room = min(buffer.buffer_size, max(_MOST_REPLAYED // buffer.n_envs, 1)) * buffer.n_envs
        if len(stream.experience) >= buffer.n_envs:
            moves = self._sample(stream.experience.moves, room, buffer.n_envs)
            space = stream.simulator.action_space
            actions = moves.actions - learner_actions(space)[1]
            if isinstance(space, spaces.Box):
                actions = 2 * (actions - space.low) / (space.high - space.low) - 1
            seen, following = (
                _transposed(stream.shown(part), model.observation_space) for part in moves[:2]
            )
            internals.overwrite_replay(
                buffer, seen, following, actions, stream.rewards(moves), moves.done
            )
        updates = model.gradient_steps if model.gradient_steps > 0 else self._rollout_steps()
        return int(room / (model.batch_size * updates) * self._rollout_steps())

    def _sample(self, stored: Moves, room: int, multiple: int) -> Moves:
        count = len(stored.done)
        wanted = min(count, room) // multiple * multiple
        if wanted + multiple > count:
            return stored.only(np.arange(wanted))
        return stored.only(self.stream.simulator.rng.integers(count, size=wanted))

    def imitate(self, situations: Situations, actions: np.ndarray, updates: int) -> None:
        simulator = self.stream.simulator
        actions = actions - learner_actions(simulator.action_space)[1]
        with _tuned_for(self.model.policy):
            imitation.imitate(
                self.model, self.stream.shown(situations), actions, updates, simulator.rng
            )

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        before = parameters_of(self.model)
        try:
            yield
        finally:
            self._set_parameters(before)

    def rewind(self, response: Any, whole: bool = False) -> None:
        """Unless `whole`, a critic that learns from replay keeps what it has learned since."""
        weights = getattr(response, "weights", None) or response.model.state_dict()
        if self.replays and not whole:
            weights = {
                name: part for name, part in weights.items() if not name.startswith("critic")
            }
        self.model.policy.load_state_dict(blueprints.from_plain(weights), strict=whole)

    def expect_imitation(self) -> None:
        self.stream.return_scale = _RETURN_SCALE
        if hasattr(self.model.policy, "actor"):
            imitation.slow_down_actor(self.model)

    def snapshot(self) -> NetworkPolicy:
        return blueprints.snapshot(self.model, self.stream.view, self.stream.simulator.action_space)

    def _set_parameters(self, plain: Any) -> None:
        parameters, temperature = blueprints.from_plain(plain)
        # SB3 would take a text for a path, and any key for an attribute.
        if (
            not isinstance(parameters, dict)
            or parameters.keys() != self.model.get_parameters().keys()
        ):
            raise InputError("The saved weights are not those of this algorithm.")
        self.model.set_parameters(parameters)
        if temperature is not None:
            self.model.log_ent_coef.data.copy_(temperature)

    def state(self) -> Any:
        return {
            "parameters": parameters_of(self.model),
            "counters": internals.counters(self.model),
            "repeats": self.repeats,
            "statistics": [vars(one) for one in internals.running_statistics(self.model)],
        }

    def restore(self, state: Any) -> None:
        self._set_parameters(state["parameters"])
        if state.get("repeats", self.repeats) != self.repeats:
            self.repeats = self.env.repeats = state["repeats"]
        internals.set_counters(self.model, state["counters"])
        for own, saved in zip(
            internals.running_statistics(self.model), state.get("statistics", ()), strict=False
        ):
            own.mean, own.var, own.count = saved["mean"], saved["var"], saved["count"]


def parameters_of(model: Any) -> Any:
    """The weights, the optimisers' moments, and SAC's temperature."""
    return blueprints.to_plain([model.get_parameters(), getattr(model, "log_ent_coef", None)])


def _transposed(observations: Any, space: spaces.Space[Any]) -> Any:
    """With the channels where the model has them."""
    if isinstance(space, spaces.Dict):
        return {key: maybe_transpose(observations[key], part) for key, part in space.items()}
    return maybe_transpose(observations, space)


@contextlib.contextmanager
def _tuned_for(network: torch.nn.Module) -> Iterator[None]:
    """Small networks run faster on one thread, and without the checks of each distribution."""
    threads, checked = torch.get_num_threads(), internals.check_distributions(False)
    if sum(parameter.numel() for parameter in network.parameters()) < _SMALL_NETWORK:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        internals.check_distributions(checked)
