"""The path under which a recommender pickled by dcur 0.1 looks for its predictor."""

from dcur.apps.recommender.predictors import Plain, Regularised

__all__ = ["Plain", "Regularised"]
