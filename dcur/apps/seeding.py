"""The link between scikit-learn's ``random_state`` and dcur's ``seed``, for all the estimators."""

from typing import Any

import numpy as np


def draw_seed(random_state: Any) -> int:
    """Draw a seed from whatever scikit-learn takes as a ``random_state``."""
    # An estimator imports this module before it checks that scikit-learn is installed.
    from sklearn.utils import check_random_state

    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
