"""Work that a search or a task hands to local threads."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.threaded

from dcur.engine.execute import map_on_threads


def test_a_task_does_not_hand_work_to_the_pool_that_it_runs_in():
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments, **options):
            self.submitted += 1
            return super().submit(*arguments, **options)

    def task():
        return map_on_threads(abs, [-1, -2, -3], "magnitudes")

    # With a pool of one thread, a second submission would wait for ever.
    with Counting(2) as pool, dask.config.set(pool=pool):
        assert dask.threaded.get({"task": (task,)}, "task") == [1, 2, 3]
    assert pool.submitted == 1
