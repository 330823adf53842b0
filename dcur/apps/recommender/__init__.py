"""The recommender, which ranks all items for a user who has compared a few pairs of them."""

from dcur.apps.recommender.model import Recommender, _FittedState

__all__ = ["Recommender"]

_Model = _FittedState  # the name under which a pickle made by dcur 0.1 looks for it
