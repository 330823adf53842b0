"""The names under which a recommender pickled by dcur 0.1 looks for its predictor."""

from dcur.apps.recommender.predictors import PlainPredictor, RidgePredictor

Plain = PlainPredictor
Regularised = RidgePredictor
