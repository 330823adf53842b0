"""Kernel approximation from chosen points: the estimator, its kernels and the algorithm."""

from dcur.apps.landmarks.estimator import Landmarks

__all__ = ["Landmarks"]
