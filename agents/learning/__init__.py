"""Training with Stable-Baselines3, and comparing agents."""
