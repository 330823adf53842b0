"""The check that tells missing slabs from stray NaNs, in data that is read only in part."""

import numpy as np
import pytest

from dcur.passes.entries.mask import Mask


class Refused(Exception):
    pass


def refuse(*report):
    raise Refused(*report)


def read_whole(tensor, start):
    """Learn the mask from the fibers through ``start``, then check every entry."""
    mask = Mask(tensor.shape, refuse)
    for axis in range(tensor.ndim):
        fiber = tensor[(*start[:axis], slice(None), *start[axis + 1 :])]
        mask.learn(axis, np.delete(start, axis), fiber)
    mask.check(np.ix_(*map(np.arange, tensor.shape)), tensor)
    return mask


def with_missing_slabs():
    tensor = np.ones((4, 3, 5))
    tensor[1] = np.nan
    tensor[:, :, 3] = np.nan
    return tensor


def test_missing_slabs_are_found_and_accepted():
    mask = read_whole(with_missing_slabs(), (2, 1, 4))
    assert [np.flatnonzero(~flags).tolist() for flags in mask.present] == [[1], [], [3]]


@pytest.mark.parametrize(("kind", "value"), [("NaN", np.nan), ("infinite", np.inf)])
def test_one_bad_entry_is_named_wherever_it_lies(kind, value):
    start = (2, 1, 4)
    positions = {tuple(at) for at in np.argwhere(~np.isnan(with_missing_slabs())).tolist()}
    for position in positions - {start}:
        tensor = with_missing_slabs()
        tensor[position] = value
        with pytest.raises(Refused) as refusal:
            read_whole(tensor, start)
        assert refusal.value.args == (kind, 1, position)
