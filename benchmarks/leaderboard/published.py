"""What the published board consists of: which entrant runs which task, how often and how long."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stl_gym.benchmarks.leaderboard import entrants
from stl_gym.benchmarks.leaderboard.single_run import is_finite
from stl_gym.benchmarks.leaderboard.sweep import environments
from stl_gym.envs.task_files.task_env import TaskEnv
from stl_gym.errors import InputError, choices
from stl_gym.tasks import task_ids

STEPS, SEEDS = 1_000_000, 3
_SAC_STEPS = 300_000  # It takes as long over these as the others over a million.
_TASK_STEPS = {
    **dict.fromkeys(("NoisyDetour", "BeaconDetour", "Drone", "Quadrotor", "Reacher"), 100_000),
    **dict.fromkeys(("CartPole", "Pendulum"), 300_000),
    "HalfCheetah-Errand": 500_000,
    "Unicycle": 600_000,
    **dict.fromkeys(("Zones", "Walker2d"), 3_000_000),
}
_SMALL_GRIDS = (
    *("Avoid", "Deadlines", "KeyDoor", "Patrol", "Reach"),
    *("Recharge", "Response", "Sequence", "Tradeoff", "Windows"),
)
DEEP_TASKS = [f"STLGrid-{name}-v0" for name in _SMALL_GRIDS]
FSRL = "fsrl-ppo"
AGENTS = (
    *(*entrants.TABULAR, entrants.DEFAULT, "world-model", "subgoals"),
    *("bare-ppo", "bare-dqn", "bare-sac", "robustness", FSRL),
)
"""Each runs every task that it suits."""
_ON_REQUEST = ("ppo", "dqn", "sac")


class Entry(NamedTuple):
    """An agent on some tasks."""

    agent: str
    tasks: Sequence[str]
    seeds: int
    steps: int = STEPS


def budget(task: str, agent: str) -> int:
    steps = next((steps for part, steps in _TASK_STEPS.items() if part in task), STEPS)
    return min(steps, _SAC_STEPS) if agent.endswith("sac") else steps


def wanted_on(env: TaskEnv, agents: Sequence[str] = AGENTS) -> list[str]:
    finite = is_finite(env)
    return [name for name in agents if name == FSRL or entrants.entrant(name).suits(env, finite)]


def chosen(agents: str | None, tasks: str | None) -> list[Entry]:
    """The entries of these agents on these tasks. None stands for the board's own."""
    known = [*AGENTS, *_ON_REQUEST]
    asked = AGENTS if agents is None else entrants.listed(agents)
    for name in sorted(set(asked) - set(known)):
        raise InputError(f"{name!r} is not on the published board. {choices(name, known)}")
    names = [name for name in known if name in asked]
    if FSRL in names and FSRL not in entrants.installed():
        print(f"Skipping {FSRL}: its plug-in is not installed.", file=sys.stderr)
        names.remove(FSRL)
    if not names:
        return []
    envs = environments(task_ids() if tasks is None else entrants.listed(tasks))
    wanted = {env.task.name: wanted_on(env, names) for env in envs}
    entries = [
        Entry(name, [task], 1 if name in ("optimum", "random") else SEEDS, budget(task, name))
        for name in names
        for task in wanted
        if name in wanted[task]
    ]
    return with_budgets(entries, {})


def with_budgets(entries: Sequence[Entry], budgets: Mapping[tuple[str, str], int]) -> list[Entry]:
    """One entry for each agent and budget. `budgets`, by (task, agent), replace the entries'."""
    grouped = defaultdict(list)
    for agent, tasks, seeds, steps in entries:
        for task in tasks:
            grouped[agent, seeds, budgets.get((task, agent), steps)].append(task)
    return [Entry(agent, own, seeds, steps) for (agent, seeds, steps), own in grouped.items()]
