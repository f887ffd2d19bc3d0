"""Formulas, their rewrites and their monitors. Knows no dynamics."""
