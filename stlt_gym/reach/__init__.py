"""Reachability: outer bounds, the grid solver and its cache."""
