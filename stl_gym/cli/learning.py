"""The commands that make and judge agents: train and evaluate."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import stl_gym
from stl_gym.cli.arguments import (
    CostRangeOption,
    JsonOption,
    SeedOption,
    TaskArgument,
    ThresholdOption,
    mission_lines,
    named_values,
    number_range,
    numbers,
    show,
    step_count,
    task_env,
)
from stl_gym.errors import HeldValuesWarning, InputError, LimitError, NoModelError, ThresholdWarning
from stl_gym.met import is_met

_INTERRUPTED = 130
_MOST_SHOWN_MEMBERS = 5
_REPORT_STEPS, _LEAST_EPISODES = 400_000, 100  # For a sampled report on long episodes.


def train(
    task: TaskArgument,
    threshold: ThresholdOption = None,
    oracle: Annotated[
        str | None,
        typer.Option(
            help="q, model, world-model, ppo, recurrent-ppo, dqn, a2c, sac, td3 or module:attr. "
            "By default, one is chosen to fit the task."
        ),
    ] = None,
    aids: Annotated[
        bool, typer.Option("--aids/--no-aids", help="--no-aids runs the oracle's algorithm alone.")
    ] = True,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="An option of the oracle, such as learning_rate=3e-4. Repeat it for more.",
        ),
    ] = None,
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
    cost_range: CostRangeOption = None,
    margin: Annotated[
        float | None,
        typer.Option(help="Aim this many standard errors above the thresholds. 0 is the edge."),
    ] = None,
    jobs: Annotated[
        int, typer.Option(min=1, help="Step a slow environment in this many processes.")
    ] = 1,
    mixing: Annotated[
        str,
        typer.Option(
            metavar="lp|single|average", help="single always tries. average is the paper's."
        ),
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
    options, declared = named_values(option or []), number_range(cost_range)
    _tell(f"Building {task}.")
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
    _tell("Looking for the exact optimum, to compare with.")
    best, interrupted = _optimum(env), False
    with _quietly():
        settings: dict[str, Any] = {
            "jobs": jobs,
            "aids": aids,
            "oracle_options": options,
            "cost_range": declared,
            "margin": margin,
            "confidence": confidence,
            "mixing": mixing,
            "bound": bound,
            "rate": rate,
            "rounds": rounds,
        }
        _tell(f"Learning for up to {budget:,} steps.")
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
        _tell("Evaluating the policy.")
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
                f"{path} does not describe its environment, or that is not installed, or needs "
                "--pickle to be built. Give "
                "--task, or use stl_gym.evaluate in Python."
            )
        source = task or functools.partial(make_env, env.task, observation=env.layout.mode)
        data, lines = _judged(env, source, agent, _optimum(env), episodes, seed, task is None)
    show(as_json, data, lines)


def _tell(stage: str) -> None:
    print(stage, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What an oracle prints must not mix with the result, which says what these warnings would."""
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore", ThresholdWarning)
        warnings.filterwarnings("ignore", ".*cost_range")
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
    from stl_gym.evaluation.members import giving_up_note
    from stl_gym.evaluation.reports import held_note

    report = stl_gym.evaluate(source, agent, episodes or _fewer_episodes(env), seed=seed)
    outcome, gap = agent.outcome, best and best.gap(report.cost)
    cost_limits, budgets = env.get_wrapper_attr("cost_limits"), env.get_wrapper_attr("budgets")
    thresholds = [round(1 - limit, 12) for limit in cost_limits]
    shortfall = max(t - p for t, p in zip(thresholds, report.probabilities, strict=True))
    met = is_met(report.probabilities, thresholds) if report.exact else None
    members = report.members
    data = {
        **vars(report),
        "members": [member._asdict() for member in members],
        "return": report.expected_return,
        "constraint_costs": report.constraint_costs,
        "thresholds": thresholds,
        "met": met,
        "steps": agent.steps,
        "optimal_cost": best and best.cost,
        "gap": gap,
        "outcome": outcome and outcome.to_dict(),
    }
    formulas = len(cost_limits) - len(budgets)
    lines = mission_lines(env) | {
        "Method": report.method or "not recorded",
        "Steps": f"{agent.steps:,} in {len(agent.history)} rounds",
        "Return": f"{report.expected_return:.4f}",
        "Cost": f"{report.cost:.4f}",
        "Optimal cost": _optimum_text(best, gap),
        "Probability": _figure(
            report, report.probabilities[:formulas], report.lower_bounds[:formulas], "least"
        ),
    }
    for number, name in enumerate(budgets, formulas):
        own = slice(number, number + 1)
        lines[f"Sum of {name}"] = _figure(
            report, report.constraint_costs[own], report.cost_bounds[own], "most"
        )
    if met is not None:
        lines["Thresholds"] = "met" if met else f"NOT met, by {shortfall:.2g}"
    if 1 < len(members) <= _MOST_SHOWN_MEMBERS:
        for number, member in enumerate(members, 1):
            lines[f"Mixture, part {number}"] = (
                f"{member.weight:.1%} of episodes: cost {member.cost:.4f}, probability "
                + numbers(member.probabilities[:formulas])
            )
    elif len(members) > 1:
        lines["Mixture"] = f"{len(members)} responses"
    if outcome and own_task:
        lines["Agent's account"] = _account(outcome, met)
    account = lines.get("Agent's account", "")
    note = held_note(report.probabilities, report.held_shares, cost_limits)
    if note and "early_end" not in account:
        lines["Early ends"] = note
    if (note := giving_up_note(members, thresholds[:formulas])) and "gives up" not in account:
        lines["Giving up"] = note
    return _finite(data), lines


def _finite(value: Any) -> Any:
    """JSON has no infinity, which a bound that is missing would be."""
    if isinstance(value, dict):
        return {key: _finite(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(one) for one in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _figure(report: Any, values: Sequence[float], bounds: Sequence[float], side: str) -> str:
    if report.exact:
        return f"{numbers(values)} (exact)"
    bound = f"at {side} {numbers(bounds)} with 95% confidence"
    if any(map(math.isinf, bounds)):
        bound = "no bound without --cost-range in training"
    return f"{numbers(values)} (from {report.episodes:,} episodes; {bound})"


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
