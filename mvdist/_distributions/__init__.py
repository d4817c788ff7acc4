"""The frozen distributions."""
