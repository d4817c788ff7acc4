"""Deterministic methods for exact structure, and the orthoschemes."""
