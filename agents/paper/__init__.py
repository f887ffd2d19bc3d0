"""The CBF-QP as published: `method="paper"`."""
