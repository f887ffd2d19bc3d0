"""The filter that always holds a witness: `method="certified"`."""
