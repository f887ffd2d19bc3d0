"""Checks the certified method's promise on a folder of missions, beside the paper's method.

Each NAME.yaml needs a NAME.witness.json. Every run is simulated again and judged at the step
and at a tenth of it, by a judge that shares no monitor and no integrator with the product.
"""

import argparse
import importlib.util
import json
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import yaml
from measure import machine, print_table, side_by_side, stepper
from policies import POLICIES

import stlt_gym
from stlt_agents import CBFAgent, SafetyFilter

HERE = Path(__file__).resolve().parent


def fly(env, policy, seed, judge, mission):
    """One episode: whether it was certified throughout, satisfied, and the share of changes."""
    _, info = env.reset(seed=seed)
    start, is_certified, actions, changed, done = (
        info["state"],
        info.get("certified", True),
        [],
        0,
        False,
    )
    while not done:
        action = policy(len(actions), info)
        _, _, done, _, info = env.step(action)
        actions.append(info.get("filter_action", action))
        is_certified &= info.get("certified", True)
        changed += info.get("filter_intervened", False)
    low, high = env.unwrapped.mission.inputs.T
    inputs = (high + low) / 2 + (high - low) / 2 * np.array(actions, float)

    def holds(refine):
        states = judge.simulate(mission, inputs, start, refine)
        return judge.in_bounds(mission, states) and judge.robustness(mission, states, refine) >= 0

    return is_certified, bool(info["is_success"] and holds(1) and holds(10)), changed / len(actions)


def measure(path, method, episodes, judge):
    mission, env = yaml.safe_load(path.read_text()), gym.make("stlt_gym/Mission-v0", mission=path)
    low, high = env.unwrapped.mission.inputs.T
    witness = (
        2 * np.array(json.loads(path.with_suffix(".witness.json").read_text())) - high - low
    ) / (high - low)
    began = time.perf_counter()
    try:
        filtered = SafetyFilter(env, method)
        filtered.reset(seed=0)
    except stlt_gym.PlanError:
        return None
    result = {"first plan": time.perf_counter() - began}
    agent = CBFAgent(env, method)
    result["agent"] = fly(env, lambda *_: agent.predict(None)[0], 0, judge, mission)[1]
    result["witness"] = fly(filtered, lambda step, _: witness[step], 0, judge, mission)[2]
    for name, policy in POLICIES.items():
        runs = [
            fly(filtered, policy(filtered, seed), seed, judge, mission) for seed in range(episodes)
        ]
        assert method == "paper" or all(is_certified for is_certified, _, _ in runs)
        result[name] = sum(is_satisfied for _, is_satisfied, _ in runs)
    if method == "certified":
        actions, pendulum = (
            np.random.default_rng(0).uniform(-1, 1, (1500, 2)),
            gym.make("Pendulum-v1"),
        )
        times = side_by_side(
            3, step=stepper(filtered, actions), pendulum=stepper(pendulum, actions[:, :1])
        )
        result["µs"], result["pendulum steps"] = (
            times["step"] / 1500 * 1e6,
            times["step"] / times["pendulum"],
        )
    return result


def rows(paths, options, judge):
    totals = {"certified": [], "paper": []}
    for path in paths:
        ours = measure(path, "certified", options.episodes, judge)
        paper = (
            measure(path, "paper", options.paper_episodes, judge)
            if options.paper_episodes
            else None
        )
        cells = [path.stem]
        for method, result in (("certified", ours), ("paper", paper)):
            totals[method] += [result] if result else []
            if result is None:
                cells += [
                    "" if method == "paper" and not options.paper_episodes else "refused",
                    "",
                    "",
                ]
                continue
            kept = " ".join(str(result[name]) for name in POLICIES)
            cells += ["yes" if result["agent"] else "no", kept, f"{result['witness']:.0%}"]
        yield [
            *cells,
            f"{ours['µs']:.0f} ({ours['pendulum steps']:.1f})" if ours else "",
            f"{ours['first plan']:.2f}" if ours else "",
        ]
    cells = [f"**all {len(paths)}**"]
    for results in totals.values():
        kept = " ".join(str(sum(result[name] for result in results)) for name in POLICIES)
        cells += [
            sum(r["agent"] for r in results),
            kept,
            f"{sum(r['witness'] <= 0.05 for r in results)} at ≤ 5%",
        ]
    yield [*cells, "", ""]


def random_start_resets(names=("corridor", "delivery", "patrol", "response")):
    for name in names:
        env = SafetyFilter(gym.make("stlt_gym/Mission-v0", mission=name))
        env.reset(seed=0)
        seconds = side_by_side(1, reset=lambda env=env: [env.reset() for _ in range(200)])["reset"]
        yield f"{name} {seconds / 200 * 1e3:.1f} ms"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=HERE.parent / "tests" / "missions")
    parser.add_argument("--episodes", type=int, default=100, help="for each mission and policy")
    parser.add_argument("--paper-episodes", type=int, default=20, help="0 leaves that method out")
    parser.add_argument(
        "--judge", type=Path, default=HERE / "judge.py", help="a module like judge.py"
    )
    options = parser.parse_args()
    specification = importlib.util.spec_from_file_location("chosen_judge", options.judge)
    judge = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(judge)
    print(f"{machine()}\nA later reset, from a random start: {', '.join(random_start_resets())}")
    print(
        f"Satisfied, of {options.episodes} and of {options.paper_episodes}, under: "
        f"{', '.join(POLICIES)}\n"
    )
    header = [
        "Mission",
        "Agent",
        "Satisfied",
        "Witness changed",
        "Paper: agent",
        "Paper: satisfied",
        "Paper: witness changed",
    ]
    print_table(
        [*header, "µs a step (`Pendulum-v1` steps)", "First plan, s"],
        rows(sorted(options.folder.glob("*.yaml")), options, judge),
    )
