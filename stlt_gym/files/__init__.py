"""Readers of users' files: mission files and recorded traces."""
