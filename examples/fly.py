"""Fly the paper's complex mission with the agent, then with noise behind the filter."""

import gymnasium as gym

import stlt_gym  # noqa: F401 (registers the environments)
from stlt_agents import CBFAgent, SafetyFilter

env = gym.make("stlt_gym/PaperComplex-Unicycle-v0")  # render_mode="human" opens a window
agent = CBFAgent(env)
observation, info = env.reset(seed=0)
while info["verdict"] == "pending":
    action, _ = agent.predict(observation)
    observation, reward, terminated, truncated, info = env.step(action)
print(f"agent: {info['verdict']}, robustness {info['robustness']:.2f}")

env = SafetyFilter(env)
observation, info = env.reset(seed=0)
changed = 0
while info["verdict"] == "pending":
    observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    changed += info["filter_intervened"]
print(f"noise behind the filter: {info['verdict']}, {changed} actions changed")
