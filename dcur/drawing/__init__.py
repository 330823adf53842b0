"""Axes, maps and pages. Nothing here knows a model."""
