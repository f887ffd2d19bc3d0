"""The local planner: iterative LQR from any path."""
