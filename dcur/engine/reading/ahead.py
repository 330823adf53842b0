"""Wait for a network while the arithmetic goes on."""

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Value = TypeVar("Value")


def ahead(calls: Iterable[Callable[[], Value]], window: int) -> Iterator[Value]:
    """Yield the result of each call, in order, with up to ``window`` later calls under way."""
    if not window:
        yield from (call() for call in calls)
        return
    begun: deque[Future[Value]] = deque()
    with ThreadPoolExecutor(window + 1, "dcur-ahead") as pool:
        for call in calls:
            begun.append(pool.submit(contextvars.copy_context().run, call))
            if len(begun) > window:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
