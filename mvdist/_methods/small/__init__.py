"""Deterministic methods for up to five faces."""
