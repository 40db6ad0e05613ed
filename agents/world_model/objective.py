"""The Lagrangian of imagined episodes, smoothed so that it has a gradient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from stl_gym.agents.margins import MarginReader
from stl_gym.agents.world_model.dynamics import Dynamics
from stl_gym.agents.world_model.episodes import Episodes
from stl_gym.agents.world_model.imagination import Imagined
from stl_gym.agents.world_model.smooth_mission import SmoothMission
from stl_gym.logic.mission import Mission

_LEAST_WEIGHT = 0.2  # Of a multiplier, so that a goal pulls from any distance.
_FATAL = 0.9  # The share of the early ends that must have failed a formula, for it to fear them.


class Judged(NamedTuple):
    totals: np.ndarray
    """[episode, cost]: the cost and those of the constraints, with no smoothing."""
    losses: np.ndarray
    at_states: np.ndarray
    at_outputs: np.ndarray
    """The gradients of the mean loss."""


class Objective:
    """`steps` are the signals' typical ones, in which the blur is counted."""

    def __init__(
        self, mission: Mission | None, dynamics: Dynamics, recent: Episodes, steps: np.ndarray
    ) -> None:
        self._dynamics, self._count = dynamics, mission.count if mission else 0
        if mission:
            self._smooth = SmoothMission(mission.monitor.formulas)
            self._read = MarginReader(self._smooth.predicates, mission.monitor.signals, steps)
            self._read.calibrate(recent.states[1:][recent.taken][:, dynamics.width :])
        ended = np.nansum(recent.ended, axis=0) > 0
        failures = np.nansum(recent.costs[:, ended, 1 : 1 + self._count], axis=(0, 1))
        self._fears_end = dynamics.may_end & (failures >= _FATAL * ended.sum())

    def __call__(self, imagined: Imagined, multipliers: np.ndarray, blur: float) -> Judged:
        dynamics, count = self._dynamics, self._count
        outputs = torch.from_numpy(imagined.outputs[..., dynamics.size :]).requires_grad_()
        costs, ends = outputs[..., :-1], outputs[..., -1]
        if dynamics.may_end:
            survival = functional.logsigmoid(-ends)
            costs = costs * (survival.cumsum(0) - survival).exp()[..., None]
        sums, prices = costs.sum(0), np.r_[1.0, multipliers]
        totals = np.zeros((len(sums), len(prices)))
        totals[:, dynamics.priced] = sums.detach().numpy()
        losses = sums @ torch.tensor(prices[dynamics.priced], dtype=torch.float32)
        at_states, at_outputs = np.zeros_like(imagined.states), np.zeros_like(imagined.outputs)
        if count:
            margins = self._read(imagined.states[..., dynamics.width :].transpose(1, 0, 2))
            distances = torch.tensor(margins.values, dtype=torch.float32, requires_grad=True)
            with torch.no_grad():
                robustness = self._smooth(distances, hard=True)
            for i, logits in enumerate(self._smooth(distances / blur)):
                holds = (robustness[i].amin(0) > 0).float()
                if self._fears_end[i]:
                    logits = torch.cat([logits, -ends.logsumexp(0)[None]])
                    holds = holds * torch.sigmoid(logits[-1].detach())
                totals[:, 1 + i] = 1 - holds.numpy()
                losses = losses + float(multipliers[i]) * _failure(logits)
        losses.mean().backward()
        if count and distances.grad is not None:
            rises = distances.grad.numpy()
            rises[np.abs(rises) < 1e-9 * np.abs(rises).max()] = 0  # Denormal floats are slow.
            at_states[..., dynamics.width :] = np.einsum("pet,pset->tes", rises, margins.slopes)
        at_outputs[..., dynamics.size :] = outputs.grad
        return Judged(totals, losses.detach().numpy(), at_states, at_outputs)


def _failure(logits: torch.Tensor) -> torch.Tensor:
    """A loss that falls as steeply as the chance of failure, but stays linear far from success."""
    with torch.no_grad():
        failing = torch.sigmoid(-logits).nan_to_num()
        weight = ((failing * (1 - failing)).sum() + 1e-9) / (failing.sum() + 1e-9)
    return weight.clamp(min=_LEAST_WEIGHT) * functional.softplus(-logits).sum(0)
