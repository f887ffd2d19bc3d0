"""`stlt-gym list` and `stlt-gym run`."""

import csv
import itertools
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

from stlt_gym import Mission, MissionEnv
from stlt_gym.errors import StltError, check_option
from stlt_gym.files.bundled import bundled_missions, environment_id
from stlt_gym.files.trace import TIME_NAMES

from ..agent import CBFAgent
from ..controller import METHODS
from ..episode import Episode, Policy, RandomPolicy, play, time_limit
from ..filter import SafetyFilter
from ..learning.folder import RunFolder
from ..learning.jobs import check_fits
from .shared import MISSION_HELP, Seed, Start, check_output, file_stem, print_table, read_start

_DEFAULT = "paper_complex_single_integrator"
_MOST_FRAMES = 400


def list_missions() -> None:
    """List the bundled missions."""
    rows = (
        (name, environment_id(name), Mission(path).description)
        for name, path in bundled_missions().items()
    )
    print_table(["name", "environment id", "mission"], rows)


def run(
    mission: Annotated[
        str | None, typer.Argument(help=f"{MISSION_HELP} By default {_DEFAULT}.")
    ] = None,
    agent: Annotated[
        str, typer.Option(help="cbf, random, or the folder of a training run.")
    ] = "cbf",
    filter_: Annotated[
        bool | None,
        typer.Option(
            "--filter/--no-filter",
            help="Behind the safety filter. A trained policy runs as it was trained.",
        ),
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="The controller: certified (default) or paper.")
    ] = None,
    save: Annotated[
        list[Path] | None,
        typer.Option(help="Write a .gif, .png or .csv, and open no window. May be repeated."),
    ] = None,
    start: Start = None,
    seed: Seed = 0,
    semantics: Annotated[str | None, typer.Option(help="exact (default) or paper.")] = None,
    branch: Annotated[
        int | None, typer.Option(help="With --method paper: the branch, from 0.")
    ] = None,
    best_effort: Annotated[
        bool, typer.Option("--best-effort", help="Run even if no plan is found.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="When to stop a mission with no end; by default 60 s past its deadlines."
        ),
    ] = None,
) -> None:
    """Fly one episode and show it."""
    trained = None
    if agent not in ("cbf", "random"):
        if not Path(agent).is_dir():
            check_option("agent (or run folder)", agent, ["cbf", "random"])
        trained = RunFolder.open(Path(agent))
        filter_ = bool(trained.options.method) if filter_ is None else filter_
        method, semantics = method or trained.options.method, semantics or trained.options.semantics
    method = method or METHODS[0]
    check_option("method", method, METHODS)
    chosen = trained.mission if trained and mission is None else Mission(mission or _DEFAULT)
    outputs, state = list(save or []), read_start(chosen, start)
    limit = _read_limit(chosen, seconds)
    for path in outputs:
        check_output(path, [".gif", ".png", ".csv"])
    has_window = False
    if not outputs:
        from stlt_gym.render.view import has_display

        if not (has_window := has_display()):
            outputs = [_unused_path(file_stem(chosen))]
            print("There is no display, so the run is saved as a picture.")

    options: dict[str, Any] = {} if branch is None else {"branch": branch}
    if best_effort:
        options["best_effort"] = True
    if options and not (filter_ or agent == "cbf"):
        raise StltError("--branch and --best-effort are for the controller. Add --filter.")
    options |= trained.options.filter_options(method) if trained else {}
    base = MissionEnv(
        chosen,
        semantics=semantics or "exact",
        observation=trained.options.observation if trained else "basic",
        render_mode="human" if has_window else "rgb_array",
    )
    env: gym.Env[Any, Any] = SafetyFilter(base, method, **options) if filter_ else base
    policy: Policy
    if trained:
        from ..learning.training import load_policy

        policy = load_policy(trained)
        check_fits(policy, env, agent)
    else:
        policy = CBFAgent(env, method, **options) if agent == "cbf" else RandomPolicy(env, seed)
    is_filmed = any(path.suffix.lower() == ".gif" for path in outputs)
    film = _Film(base, limit or chosen.steps) if is_filmed else None
    episode = play(env, policy, seed, state, film.shoot if film else None, limit)
    _print_outcome(chosen, episode, bool(filter_))
    for path in outputs:
        if path.suffix.lower() == ".csv":
            _write_log(chosen, episode, path)
        elif film and path.suffix.lower() == ".gif":
            film.save(path)
        else:
            _image(base).save(path)
        print(f"Saved {path.resolve()}")
    if has_window:
        for _ in range(min(round(2 / chosen.dt), 200)):  # leave the verdict up
            base.render()
    env.close()


def _read_limit(mission: Mission, seconds: float | None) -> int | None:
    if seconds is None:
        return time_limit(mission)
    if not mission.task.is_endless:
        raise StltError(f"--seconds is for a mission with no end, and {mission.name} has one.")
    if not mission.dt <= seconds < np.inf:
        raise StltError(f"--seconds must be at least one step, {mission.dt:g} s, not {seconds:g}.")
    return round(seconds / mission.dt)


def _unused_path(stem: str) -> Path:
    paths = (Path(f"{stem}{f'-{count}' * (count > 1)}.png") for count in itertools.count(1))
    return next(path for path in paths if not path.exists())


def _print_outcome(mission: Mission, episode: Episode, is_filtered: bool) -> None:
    info = episode.info
    print(f"{mission.name}: {info['verdict']}, robustness {info['robustness']:.3g}")
    print(info["reason"])
    if is_filtered:
        print(
            f"The filter changed {episode.intervened.sum()} of {len(episode.intervened)} actions."
        )
    if episode.infeasible:
        print(
            f"The QP was infeasible at {episode.infeasible} steps, where the "
            "least-violating input was used."
        )


def _write_log(mission: Mission, episode: Episode, path: Path) -> None:
    """Each row has a state and the inputs then applied. Numbers read back exactly."""
    parameters = episode.info.get("parameters", {})
    names = [*mission.state_names, *mission.input_names, *parameters]
    clock = next(name for name in (*TIME_NAMES, "time (s)") if name not in map(str.lower, names))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([clock, *names])
        inputs = [*episode.inputs.tolist(), [""] * len(mission.input_names)]
        for step, state in enumerate(episode.states.tolist()):
            time = f"{step * mission.dt:.12g}"
            writer.writerow([time, *state, *inputs[step], *parameters.values()])


def _image(env: MissionEnv) -> Any:
    from PIL import Image

    return Image.fromarray(env.render())


class _Film:
    """Frames for a GIF that plays in real time, or faster if the mission is long."""

    def __init__(self, env: MissionEnv, steps: int) -> None:
        self.env = env
        self.frames: list[Any] = []
        self.stride = int(np.ceil(max(0.1 / env.mission.dt - 1e-9, steps / _MOST_FRAMES)))

    def shoot(self) -> None:
        if self.env.steps_made % self.stride == 0 or not self.env.running:
            from PIL import Image

            from stlt_gym.render.style import palette

            # One palette for all frames, so that the file holds only what changes.
            colours = Image.new("P", (1, 1))
            colours.putpalette(palette())
            self.frames.append(_image(self.env).quantize(palette=colours, dither=Image.Dither.NONE))

    def save(self, path: Path) -> None:
        delay = min(1000 * self.stride * self.env.mission.dt, 200)
        delays = [delay] * (len(self.frames) - 1) + [2000]
        self.frames[0].save(
            path, save_all=True, append_images=self.frames[1:], duration=delays, loop=0
        )
