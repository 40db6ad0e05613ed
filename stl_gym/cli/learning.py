"""The commands that make and judge agents: train and evaluate."""

from __future__ import annotations

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import stl_gym
from stl_gym.cli.arguments import (
    JsonOption,
    SeedOption,
    TaskArgument,
    ThresholdOption,
    mission_lines,
    numbers,
    show,
    step_count,
    task_env,
)
from stl_gym.errors import InputError, LimitError, NoModelError, ThresholdWarning

_INTERRUPTED = 130


def train(
    task: TaskArgument,
    threshold: ThresholdOption = None,
    oracle: Annotated[str, typer.Option(help="q, model, ppo, dqn, a2c, sac or module:attr.")] = "q",
    steps: Annotated[
        str, typer.Option(metavar="N", help="The budget, for all steps of all kinds.")
    ] = "1000000",
    seed: SeedOption = 0,
    out: Annotated[
        Path | None, typer.Option(help="Save the agent here, after each round too.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish the run saved at --out, if there is one.")
    ] = False,
    confidence: Annotated[
        float | None, typer.Option(help="Certify the thresholds at this confidence.")
    ] = None,
    mixing: Annotated[
        str, typer.Option(metavar="lp|average", help="average is the paper's.")
    ] = "lp",
    bound: Annotated[float | None, typer.Option(help="The bound B on the multipliers.")] = None,
    rate: Annotated[float | None, typer.Option(help="The multipliers' learning rate.")] = None,
    rounds: Annotated[int | None, typer.Option(help="The number of rounds.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the rounds to this CSV file.")] = None,
    tensorboard: Annotated[
        Path | None, typer.Option(help="Write the rounds to this TensorBoard folder.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot multiplier, cost and probability by round.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Learn a policy, and set its cost beside the exact optimum."""
    from stl_gym.agents import CSVLogger, LagrangianAgent, TensorBoardLogger

    budget, env = step_count(steps), task_env(task, threshold)
    if resume and out is None:
        raise InputError("--resume needs --out, the file of the run to finish.")
    if plot:
        from stl_gym.evaluation import pictures

        pictures.require_picture_path(plot)
    loggers: list[Any] = [
        kind(path) for kind, path in ((CSVLogger, csv), (TensorBoardLogger, tensorboard)) if path
    ]
    best, interrupted = _optimum(env), False
    # Whatever an oracle prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore", ThresholdWarning)  # The summary says it.
        settings = {
            "confidence": confidence,
            "mixing": mixing,
            "bound": bound,
            "rate": rate,
            "rounds": rounds,
        }
        resuming = resume and out is not None and out.exists()
        agent = _saved_run(out, env) if resuming else LagrangianAgent(env, oracle, seed, **settings)  # type: ignore[arg-type]
        try:
            if resuming:
                agent.resume(loggers, checkpoint=out, progress_bar=True)
            else:
                agent.learn(budget, loggers, checkpoint=out, progress_bar=True)
        except KeyboardInterrupt:
            interrupted = True
        data, lines = _judged(env, agent, best, None, 0)
    if plot:
        pictures.plot_history(agent.history, env.thresholds, plot, best and best.cost)
    show(as_json, {"task": task, **data}, lines | ({"Saved": str(out)} if out else {}))
    if as_json and agent.outcome and agent.outcome.cause:
        print(agent.outcome.message, file=sys.stderr)
    if interrupted:
        raise typer.Exit(_INTERRUPTED)


def evaluate(
    path: Annotated[
        Path, typer.Argument(help="A saved agent. Those with a neural network must be trusted.")
    ],
    episodes: Annotated[
        int | None, typer.Option(min=1, help="Sample, even if an exact answer is possible.")
    ] = None,
    task: Annotated[
        str | None, typer.Option(help="Evaluate on this task instead of the agent's own.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Evaluate a saved agent: exactly where that is possible."""
    from stl_gym.agents import LagrangianAgent

    with contextlib.redirect_stdout(sys.stderr):
        agent = LagrangianAgent.load(path, task)
        if agent.env is None:
            raise InputError(
                f"{path} does not describe its environment. Give --task, or use "
                "stl_gym.evaluate in Python."
            )
        data, lines = _judged(agent.env, agent, _optimum(agent.env), episodes, seed)
    show(as_json, data, lines)


def _saved_run(path: Path, env: Any) -> Any:
    from stl_gym.agents import LagrangianAgent

    agent = LagrangianAgent.load(path)
    if agent.env is None or agent.env.task.to_dict() != env.task.to_dict():
        raise InputError(f"{path} holds a run on another task or threshold.")
    return agent


def _optimum(env: Any) -> Any:
    """For the report alone: the agent never sees it."""
    try:
        return stl_gym.solve(env)
    except (NoModelError, LimitError):
        return None


def _judged(
    env: Any, agent: Any, best: Any, episodes: int | None, seed: int
) -> tuple[dict[str, Any], dict[str, str]]:
    report, outcome = stl_gym.evaluate(env, agent, episodes, seed=seed), agent.outcome
    gap = best and best.gap(report.cost)
    data = {
        **vars(report),
        "thresholds": [round(1 - limit, 12) for limit in agent.cost_limits],
        "steps": agent.steps,
        "optimal_cost": best and best.cost,
        "gap": gap,
        "outcome": outcome and vars(outcome),
    }
    how = (
        "exact"
        if report.exact
        else (
            f"from {report.episodes:,} episodes; at least {numbers(report.lower_bounds)} with 95% "
            "confidence"
        )
    )
    lines = mission_lines(env) | {
        "Steps": f"{agent.steps:,} in {len(agent.history)} rounds",
        "Cost": f"{report.cost:.4f}",
        "Optimal cost": "not known"
        if best is None
        else f"{best.cost:.4f}" + ("" if gap is None else f" (gap {gap:+.2%})"),
        "Probability": f"{numbers(report.probabilities)} ({how})",
    }
    if outcome:
        lines["Agent's account"] = outcome.message
    return data, lines
