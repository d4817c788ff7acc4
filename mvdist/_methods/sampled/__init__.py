"""The random methods, and the driver that they share."""
