"""The commands that make and judge agents: train and evaluate."""

from __future__ import annotations

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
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
from stl_gym.errors import HeldValuesWarning, InputError, LimitError, NoModelError, ThresholdWarning

_INTERRUPTED = 130
_ROUNDING = 1e-9  # An exact probability this close to its threshold meets it.
_REPORT_STEPS, _LEAST_EPISODES = 400_000, 100  # For a sampled report on long episodes.


def train(
    task: TaskArgument,
    threshold: ThresholdOption = None,
    oracle: Annotated[
        str | None,
        typer.Option(
            help="q, model, ppo, recurrent-ppo, dqn, a2c, sac, td3 or module:attr. The default is "
            "q where a table fits, and else ppo."
        ),
    ] = None,
    aids: Annotated[
        bool, typer.Option("--aids/--no-aids", help="--no-aids runs the oracle's algorithm alone.")
    ] = True,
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
    margin: Annotated[
        float | None,
        typer.Option(help="Aim this many standard errors above the thresholds. 0 is the edge."),
    ] = None,
    jobs: Annotated[
        int, typer.Option(min=1, help="Step a slow environment in this many processes.")
    ] = 1,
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

    build = functools.partial(task_env, task, threshold)
    budget, env = step_count(steps), build()
    if resume and out is None:
        raise InputError("--resume needs --out, the file of the run to finish.")
    if plot:
        from stl_gym.evaluation import pictures

        pictures.require_picture_path(plot)
    loggers: list[Any] = [
        kind(path) for kind, path in ((CSVLogger, csv), (TensorBoardLogger, tensorboard)) if path
    ]
    best, interrupted = _optimum(env), False
    with _quietly():
        settings: dict[str, Any] = {
            "jobs": jobs,
            "aids": aids,
            "margin": margin,
            "confidence": confidence,
            "mixing": mixing,
            "bound": bound,
            "rate": rate,
            "rounds": rounds,
        }
        resuming = resume and out is not None and out.exists()
        if resuming:
            agent = _saved_run(out, env, build, jobs)
        else:
            agent = LagrangianAgent(build, oracle, seed, **settings)
        try:
            if resuming:
                agent.resume(loggers, checkpoint=out, progress_bar=True)
            else:
                agent.learn(budget, loggers, checkpoint=out, progress_bar=True)
        except KeyboardInterrupt:
            interrupted = True
        data, lines = _judged(env, build, agent, best, None, 0)
    if plot:
        pictures.plot_history(agent.history, env.thresholds, plot, best and best.cost)
    show(as_json, {"task": task, **data}, lines | ({"Saved": str(out)} if out else {}))
    if as_json:
        _tell_trouble(data, lines)
    if interrupted:
        raise typer.Exit(_INTERRUPTED)


def evaluate(
    path: Annotated[Path, typer.Argument(help="A saved agent.")],
    episodes: Annotated[
        int | None, typer.Option(min=1, help="Sample, even if an exact answer is possible.")
    ] = None,
    task: Annotated[
        str | None, typer.Option(help="Evaluate on this task instead of the agent's own.")
    ] = None,
    allow_pickle: Annotated[
        bool,
        typer.Option(
            "--pickle/--no-pickle", help="Whether to open a policy that needs code to be loaded."
        ),
    ] = True,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Evaluate a saved agent: exactly where that is possible."""
    from stl_gym.agents import LagrangianAgent
    from stl_gym.envs.factory import make_env

    with _quietly():
        agent = LagrangianAgent.load(path, task, allow_pickle=allow_pickle)
        if (env := agent.env) is None:
            raise InputError(
                f"{path} does not describe its environment, or that is not installed. Give "
                "--task, or use stl_gym.evaluate in Python."
            )
        source = task or functools.partial(make_env, env.task, observation=env.layout.mode)
        data, lines = _judged(env, source, agent, _optimum(env), episodes, seed, task is None)
    show(as_json, data, lines)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What an oracle prints must not mix with the result, which says what these warnings would."""
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore", ThresholdWarning)
        warnings.simplefilter("ignore", HeldValuesWarning)
        yield


def _saved_run(path: Any, env: Any, build: Callable[..., Any], jobs: int) -> Any:
    from stl_gym.agents import LagrangianAgent

    own = LagrangianAgent.load(path).env
    if own is None or own.task.to_dict() != env.task.to_dict():
        raise InputError(f"{path} holds a run on another task or threshold.")
    return LagrangianAgent.load(
        path, functools.partial(build, observation=own.layout.mode), jobs=jobs
    )


def _optimum(env: Any) -> Any:
    """For the report alone: the agent never sees it."""
    try:
        return stl_gym.solve(env)
    except (NoModelError, LimitError):
        return None


def _judged(
    env: Any,
    source: Any,
    agent: Any,
    best: Any,
    episodes: int | None,
    seed: int,
    own_task: bool = True,
) -> tuple[dict[str, Any], dict[str, str]]:
    """`source` builds `env`, so that episodes can run side by side."""
    from stl_gym.evaluation.reports import held_note

    report = stl_gym.evaluate(source, agent, episodes or _fewer_episodes(env), seed=seed)
    outcome, gap = agent.outcome, best and best.gap(report.cost)
    cost_limits = env.get_wrapper_attr("cost_limits")
    thresholds = [round(1 - limit, 12) for limit in cost_limits]
    shortfall = max(t - p for t, p in zip(thresholds, report.probabilities, strict=True))
    met = shortfall <= _ROUNDING if report.exact else None
    data = {
        **vars(report),
        "thresholds": thresholds,
        "met": met,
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
        "Method": report.method or "not recorded",
        "Steps": f"{agent.steps:,} in {len(agent.history)} rounds",
        "Cost": f"{report.cost:.4f}",
        "Optimal cost": _optimum_text(best, gap),
        "Probability": f"{numbers(report.probabilities)} ({how})",
    }
    if met is not None:
        lines["Thresholds"] = "met" if met else f"NOT met, by {shortfall:.2g}"
    if outcome and own_task:
        lines["Agent's account"] = _account(outcome, met)
    note = held_note(report.probabilities, report.held_shares, cost_limits)
    if note and "early_end" not in lines.get("Agent's account", ""):
        lines["Early ends"] = note
    return data, lines


def _optimum_text(best: Any, gap: float | None) -> str:
    if best is None:
        return "not known"
    mesh = "" if best.exact else f" ± {best.error:.2g}, on a mesh"
    return f"{best.cost:.4f}{mesh}" + ("" if gap is None else f" (gap {gap:+.2%})")


def _account(outcome: Any, met: bool | None) -> str:
    """The agent's message, unless the exact figure shows that its samples misled it."""
    if met is None or met == outcome.met or outcome.probabilities is None:
        return str(outcome.message)
    if outcome.cause == "interrupted":
        return str(outcome.message)
    estimate = f"Its estimate from samples, {numbers(outcome.probabilities)}, was too"
    if met:
        return f"{estimate} low."
    if outcome.certified and all(outcome.certified):
        return f"{estimate} high: this is one of the few runs whose certificate is wrong."
    return f"{estimate} high. More steps, a wider --margin or --confidence make that rarer."


def _tell_trouble(data: dict[str, Any], lines: dict[str, str]) -> None:
    """Beside JSON, on stderr."""
    outcome, account = data["outcome"], lines.get("Agent's account", "")
    if data["met"] is False:
        print(f"The thresholds are {lines['Thresholds']}.", file=sys.stderr)
    if data["met"] is False or (outcome and outcome["cause"]) or "early_end" in account:
        print(account, file=sys.stderr)
    if "Early ends" in lines:
        print(lines["Early ends"], file=sys.stderr)


def _fewer_episodes(env: Any) -> int | None:
    """A number of episodes, if the usual ones would have to be sampled and are very long."""
    from stl_gym.evaluation.reports import DEFAULT_EPISODES

    try:
        env.unwrapped.finite_model()
    except (AttributeError, NoModelError, LimitError):
        affordable = max(_REPORT_STEPS // env.get_wrapper_attr("horizon"), _LEAST_EPISODES)
        return int(affordable) if affordable < DEFAULT_EPISODES else None
    return None
