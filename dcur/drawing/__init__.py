"""Figures, axes, images and HTML tables for every model. Nothing here knows a model."""
