"""Redraw the paper's four trajectory figures with its own controller, into paper_figures.png."""

import math

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

import stlt_gym
from stlt_agents import CBFAgent

FIGURES = {
    "paper_example_single_integrator": ([(-6, 2), (-2, 3.5)], [0, 1]),
    "paper_example_unicycle": ([(-6, 2, 0), (-2, 3.5, math.pi / 2)], [0, 1]),
    "paper_complex_single_integrator": ([(-2, 3.5), (-1.7, 0.5)], [0]),
    "paper_complex_unicycle": ([(-2, 3.5, math.pi / 2), (-1.7, 0.5, 0)], [0]),
}


def fly(mission, start, branch):
    env = gym.make("stlt_gym/Mission-v0", mission=mission, semantics="paper")
    agent = CBFAgent(env, method="paper", branch=branch)
    observation, info = env.reset(options={"state": start})
    states = [info["state"]]
    while info["verdict"] == "pending":
        observation, _, _, _, info = env.step(agent.predict(observation)[0])
        states.append(info["state"])
    print(f"{mission.name} from {start}, branch {branch}: {info['verdict']}")
    return np.array(states)


def draw_regions(axes, mission):
    for name, region in mission.to_dict()["regions"].items():
        if region["shape"] == "disc":
            centre, patch = region["center"], Circle(region["center"], region["radius"])
        else:
            spans = np.array([region["x"], region["y"]])
            centre, patch = spans.mean(axis=1), Rectangle(spans[:, 0], *np.ptp(spans, axis=1))
        patch.set(color="#d55e00" if name == "mu4" else "#56b4e9", alpha=0.25)
        axes.add_patch(patch)
        axes.annotate(name, centre, (0, -14), textcoords="offset points", ha="center", color="grey")


figure = Figure(figsize=(11, 9), layout="constrained")
for axes, (name, (starts, branches)) in zip(
    figure.subplots(2, 2).flat, FIGURES.items(), strict=True
):
    mission = stlt_gym.Mission(name)
    draw_regions(axes, mission)
    for start, colour in zip(starts, ("#0072b2", "#e69f00"), strict=True):
        for branch in branches:
            x, y = fly(mission, start, branch)[:, :2].T
            axes.plot(
                x, y, ".--" if branch else ".-", color=colour, markevery=round(2 / mission.dt)
            )
        axes.plot(*start[:2], "o", color=colour, markerfacecolor="white")
    axes.set(title=name.replace("_", " "), aspect="equal", xlabel="x", ylabel="y")
figure.suptitle("Rings are starts, dots are 2 s apart, and dashes are the second branch")
figure.savefig("paper_figures.png", dpi=80)
