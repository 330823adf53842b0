"""How many cases a property test generates."""

from hypothesis import settings

USUAL_CASES = 40


def generated_cases(count):
    """Settings for ``count`` cases in a whole run, and as many fewer as `make quick` asks for."""
    return settings(max_examples=max(1, count * settings().max_examples // USUAL_CASES))
