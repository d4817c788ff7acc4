"""Boxes, polytopes and ellipsoids."""
