"""Time from `gym.make` to the paper's first action on the unicycle's complex mission (Linux)."""

import os
import subprocess
import sys
import tempfile

from stlt_gym.jit import CACHE_ROOT  # the kernels stay there while the fields' cache is emptied

SCRIPT = """
import resource, time
import gymnasium as gym, stlt_gym
from stlt_agents import CBFAgent

def first_action(name):
    env = gym.make(name)
    CBFAgent(env, "paper").predict(env.reset()[0])

first_action("stlt_gym/PaperExample-SingleIntegrator-v0")  # loads numba; needs no grid
began = time.perf_counter()
first_action("stlt_gym/PaperComplex-Unicycle-v0")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(f"{time.perf_counter() - began:.2f} s, {peak:.0f} MB at peak")
"""

if __name__ == "__main__":
    for states in (["compiling"], ["empty cache", "full cache"]):
        with tempfile.TemporaryDirectory() as cache:
            for state in states:
                variables = os.environ | {
                    "STLT_GYM_CACHE": cache,
                    "NUMBA_CACHE_DIR": str(CACHE_ROOT),
                }
                print(
                    f"{state}:",
                    subprocess.check_output(
                        [sys.executable, "-c", SCRIPT], env=variables, text=True
                    ),
                    end="",
                )
