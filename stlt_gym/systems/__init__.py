"""Dynamics and regions, and the flat record through which kernels see them."""
