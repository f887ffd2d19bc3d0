"""The planner that assumes nothing: a tree of sampled inputs."""
