"""`stlt-gym train` and `stlt-gym compare`."""

import dataclasses
import importlib.util
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from stlt_gym import Mission
from stlt_gym.compiled import cores
from stlt_gym.errors import PlanError, StltError, missing_extra
from stlt_gym.files.text import notify

from ..learning.folder import MODEL, RECORD, Options, RunFolder
from ..learning.jobs import LEARNERS, Contestant, Job
from ..learning.sweep import sweep
from ..learning.teacher import teacher_for
from .shared import MISSION_HELP, file_stem, print_table

_INTERRUPTED = 130


def _progress() -> Progress:
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True))


def train(
    mission: Annotated[str | None, typer.Argument(help=MISSION_HELP)] = None,
    algo: Annotated[str | None, typer.Option(help="ppo (default) or sac.")] = None,
    filter_: Annotated[
        bool, typer.Option("--filter", help="Train behind the safety filter.")
    ] = False,
    method: Annotated[
        str | None, typer.Option(help="The filter's method: certified (default) or paper.")
    ] = None,
    steps: Annotated[
        int, typer.Option(min=1, help="Steps in all, counting those before a resume.")
    ] = 400_000,
    reward: Annotated[
        str | None, typer.Option(help="shaped (default), sparse or robustness.")
    ] = None,
    objective: Annotated[
        str | None, typer.Option(help="effort (default behind the filter), time or none.")
    ] = None,
    objective_weight: Annotated[float | None, typer.Option(min=0, help="By default 4.")] = None,
    correction_penalty: Annotated[
        float | None, typer.Option(min=0, help="By default 0.2, or 0 with guidance.")
    ] = None,
    semantics: Annotated[str | None, typer.Option(help="exact (default) or paper.")] = None,
    observation: Annotated[str | None, typer.Option(help="rich (default) or basic.")] = None,
    gamma: Annotated[
        float | None, typer.Option(help="The discount; by default 0.99, or 0.98 for SAC.")
    ] = None,
    guidance: Annotated[
        float | None,
        typer.Option(
            min=0, help="By default 5 for PPO, or 0 with another --reward or --objective."
        ),
    ] = None,
    margin: Annotated[
        float | None,
        typer.Option(min=0, help="The robustness that the filter keeps; by default 0."),
    ] = None,
    envs: Annotated[
        int | None, typer.Option(min=1, help="By default 64 for PPO and 16 for SAC.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="By default 0.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run folder; by default one under runs/.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run in the folder.")
    ] = False,
    teacher: Annotated[
        bool | None,
        typer.Option(
            help="Start by imitating the planner. By default yes, if there is a plan and no "
            "--algo, --reward or --guidance is named."
        ),
    ] = None,
) -> None:
    """Train a policy with Stable-Baselines3. Ctrl-C saves a checkpoint and stops."""
    if resume and overwrite:
        raise StltError("Pass --resume or --overwrite, not both.")
    if mission is None and not (resume and out):
        raise StltError("Name a mission. To go on with a run, pass --resume --out FOLDER.")
    if (method or correction_penalty) and not (filter_ or resume):
        raise StltError("--method and --correction-penalty are for the filter. Add --filter.")
    given: dict[str, Any] = {
        "algo": algo,
        "reward": reward,
        "semantics": semantics,
        "envs": envs,
        "seed": seed,
    }
    given |= {"objective": objective, "method": method, "teacher": teacher}
    given |= {"objective_weight": objective_weight, "correction_penalty": correction_penalty}
    given |= {"observation": observation, "gamma": gamma, "guidance": guidance, "margin": margin}
    is_filtered = filter_ or (resume and margin)
    options = Options.with_defaults(
        **given | {"method": method or ("certified" if is_filtered else None)}
    )
    chosen = None if mission is None else Mission(mission)
    if out is None:
        assert chosen is not None
        parts = file_stem(chosen), options.algo, options.method, f"seed{options.seed}"
        out = Path("runs") / "-".join(filter(None, parts))
    from ..learning.training import train as learn

    if resume:
        run = RunFolder.open(out)
        named = {key: getattr(options, key) for key, value in given.items() if value is not None}
        _check_same(run, chosen, named, filter_)
    else:
        assert chosen is not None
        if options.teacher and not _has_teacher(chosen, options, is_required=bool(teacher)):
            options = dataclasses.replace(options, teacher=False)
        run = RunFolder(out, chosen, options)
        run.create(overwrite)
    with _progress() as progress:
        task = progress.add_task("Training", total=steps)

        def report(point: dict[str, float]) -> None:
            words = (
                f"lost {point['missions_lost']} of {point['episodes']}, changed "
                f"{point['interventions']:.0%}"
            )
            progress.update(task, completed=min(point["steps"], steps), description=words)

        try:
            is_complete = learn(run, steps, report)
        except KeyboardInterrupt:
            is_complete = False
    if (out / MODEL).exists():
        for last in run.curve()[-1:]:
            lost = f"{last['missions_lost']:,} of {last['episodes']:,} missions lost"
            print(f"{last['steps']:,} steps; {lost}.", end=" ")
        print(f"Saved in {out}.\nPlay it: stlt-gym run --agent {out}")
    if not is_complete:
        print(f"Interrupted. Go on: stlt-gym train --resume --out {out} --steps {steps}")
        raise typer.Exit(_INTERRUPTED)


def _has_teacher(mission: Mission, options: Options, is_required: bool) -> bool:
    try:
        teacher_for(mission, options.semantics, options.seed)
    except PlanError as error:
        if is_required:
            raise
        notify(f"There is no teacher, so this is reinforcement learning alone. {error}")
        return False
    return True


def _check_same(
    run: RunFolder, mission: Mission | None, given: dict[str, Any], filter_: bool
) -> None:
    stored = dataclasses.asdict(run.options)
    changed = [key for key, value in given.items() if stored[key] != value]
    changed += ["mission"] * (mission not in (None, run.mission))
    changed += ["filter"] * (filter_ and not stored["method"])
    if changed:
        raise StltError(
            f"{run.path / RECORD} has another {changed[0]}. Leave it out to resume, or "
            "choose another --out."
        )


def compare(
    missions: Annotated[list[str], typer.Argument(help="Bundled missions' names, or files.")],
    agents: Annotated[
        str,
        typer.Option(
            help=(
                "With commas: paper, certified, random, ppo, sac, taught or a run folder. Add "
                "+filter or +paper for a filter, and :sparse or :robustness for a learner's reward."
            )
        ),
    ] = "paper,certified,random,random+filter,ppo,ppo+filter,taught",
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds.")] = 3,
    episodes: Annotated[int, typer.Option(min=1, help="Test episodes for each seed.")] = 50,
    steps: Annotated[int, typer.Option(min=1, help="Training steps for each learner.")] = 400_000,
    out: Annotated[Path, typer.Option(help="The same folder again resumes the sweep.")] = Path(
        "runs/compare"
    ),
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler to run on.")
    ] = None,
) -> None:
    """Set controllers and learned policies side by side, on the same starts."""
    from ..learning.report import summarise, write_csv, write_figure

    contestants = {name.strip(): Contestant.parse(name.strip()) for name in agents.split(",")}
    needs_rl = scheduler is None and any(contestant.learns for contestant in contestants.values())
    if needs_rl and importlib.util.find_spec("stable_baselines3") is None:
        raise missing_extra("rl", "Comparing learned policies (see --agents)")
    jobs = [
        Job(mission.to_dict(), name, seed, episodes, steps if contestant.base in LEARNERS else 0)
        for mission in map(Mission, missions)
        for name, contestant in contestants.items()
        for seed in range(seeds)
    ]
    outcomes = {}
    try:
        finished = sweep(jobs, out, workers or cores(), scheduler)
        with _progress() as progress, closing(finished):
            for job, outcome in progress.track(finished, len(jobs), description="Runs"):
                outcomes[job.name] = outcome
    except KeyboardInterrupt:
        print(f"Interrupted. The same command goes on from what is in {out}.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    results = [outcome for job in jobs if isinstance(outcome := outcomes[job.name], dict)]
    if results:
        rows = summarise(results)
        header = [
            "mission",
            "agent",
            "success (95% CI)",
            "robustness",
            "effort",
            "finish (s)",
            "changed",
            "lost in training",
            "µs/step",
        ]
        print_table(header, map(_cells, rows))
        write_csv(rows, out / "results.csv")
        write_figure(results, out / "results.png")
        print(f"Saved {out / 'results.csv'} and {out / 'results.png'}")
    for name, outcome in outcomes.items():
        if not isinstance(outcome, dict):
            print(f"Failed: {name}: {type(outcome).__name__}: {outcome}", file=sys.stderr)
        elif outcome["refusals"]:
            print(f"Counted as failure: {name}: {outcome['refusals'][0]}", file=sys.stderr)
    raise typer.Exit(len(results) < len(jobs))


def _cells(row: dict[str, Any]) -> list[str]:
    formats = {
        "robustness": ".2f",
        "effort": ".1f",
        "time_to_finish": ".1f",
        "interventions": ".0%",
    }
    lost, flown = row["lost_in_training"], row["training_episodes"]
    return [
        row["mission"],
        row["agent"],
        f"{row['success']:.0%} ({row['success_low'] * 100:.0f}-{row['success_high'] * 100:.0f})",
        *("" if row[key] is None else format(row[key], kind) for key, kind in formats.items()),
        "" if lost is None else f"{lost:,} of {flown:,}",
        f"{row['microseconds_per_step'] or 0:.0f}",
    ]
