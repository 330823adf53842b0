"""Bars for searches."""

import numpy as np
import pytest
from rich.progress import Progress

import dcur
from dcur import progress_bars
from dcur.progress_bars import tracked
from tests.support import low_rank


class Display(Progress):
    """Draws nothing, and keeps each bar that is removed."""

    def __init__(self):
        self.removed = []
        super().__init__(disable=True)

    def remove_task(self, task_id):
        self.removed += [task for task in self.tasks if task.id == task_id]
        super().remove_task(task_id)


@pytest.fixture
def display(monkeypatch):
    monkeypatch.setattr(progress_bars, "_SECONDS_BEFORE_BAR", 0)
    token = progress_bars._display.set(shown := Display())
    yield shown
    progress_bars._display.reset(token)


def test_steps_pass_through_when_nothing_is_shown():
    assert list(tracked(iter("abc"), "letters")) == ["a", "b", "c"]


def test_a_bar_counts_the_steps_and_goes_when_the_loop_is_left(display):
    for step in tracked(range(9), "steps"):
        (bar,) = display.tasks
        assert (bar.description, bar.completed, bar.total) == ("steps", step, 9)
        if step == 3:
            break
    assert not display.tasks


def test_a_quick_search_gets_no_bar(display, monkeypatch):
    monkeypatch.setattr(progress_bars, "_SECONDS_BEFORE_BAR", np.inf)
    assert list(tracked(range(3), "steps")) == [0, 1, 2]
    assert not display.tasks + display.removed


@pytest.mark.parametrize(("method", "label"), [("auto", "adding picks"), ("cross", "pivots")])
def test_a_search_counts_its_picks(display, method, label):
    dcur.cur(low_rank((60, 30), 8, noise=0.01), 5, method=method)
    counts = [(bar.completed, bar.total) for bar in display.removed if bar.description == label]
    assert (4, 5) in counts or (5, 5) in counts
    assert label not in [bar.description for bar in display.tasks]
