"""The recommender: it ranks all items for a user who has compared a few pairs of them."""

# Pickles made by dcur 0.1 look for both classes here.
from dcur.apps.recommender.model import Recommender, _Model

__all__ = ["Recommender", "_Model"]
