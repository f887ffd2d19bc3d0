#!/usr/bin/env bash
# The learning results of docs/results.md. Run it again to resume.
set -euo pipefail
stlt-gym compare paper_complex_single_integrator paper_complex_unicycle patrol \
    --agents ppo,ppo+paper,ppo+filter --steps 150000 --out runs/safety
stlt-gym compare paper_example_single_integrator \
    --agents ppo,ppo:sparse,ppo:robustness --steps 294912 --out runs/example
stlt-gym compare delivery --agents paper,certified,random,random+filter,ppo+filter \
    --steps 400000 --out runs/effort
stlt-gym compare delivery --agents ppo,ppo:sparse,ppo:robustness --steps 999424 --out runs/delivery
