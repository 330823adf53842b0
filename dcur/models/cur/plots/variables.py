"""``fit.plot`` for a Dataset."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dcur.engine import chunks
from dcur.errors import InputError
from dcur.labels.variables import LONE, VARIABLE
from dcur.linalg.matrices import Array, Indices
from dcur.models.cur.plots.plots import Plots


class DatasetPlots(Plots):
    """``fit.plot["sst"]`` has the pictures of one variable, and of the fibers chosen in it.

    Here, the pictures of maps and curves are drawn for every variable and returned by its name.
    The weights and the errors are those of the whole.
    """

    _result: Any

    def __init__(self, result: Any) -> None:
        super().__init__(result)

    def __getitem__(self, name: Hashable) -> Plots:
        if name not in self._result._parts:
            known = ", ".join(map(repr, self._result._parts))
            raise InputError(f"The fit has no variable {name!r}. Use one of {known}.")
        return _VariablePlots(one_variable(self._result, name))

    def __call__(self, **options: Any) -> Any:
        return {name: self[name](**options) for name in self._names(options)}

    def slabs(self, *most: Any, **options: Any) -> Any:
        return {name: self[name].slabs(*most, **options) for name in self._names(options)}

    def fibers(self, *most: Any, **options: Any) -> Any:
        return {name: self[name].fibers(*most, **options) for name in self._sited(options)}

    def fiber_map(self, *most: Any, **options: Any) -> Any:
        return {name: self[name].fiber_map(*most, **options) for name in self._sited(options)}

    def compare(self, data: Any, **options: Any) -> Any:
        own = {name: self._result._frame.variable_of(data, name) for name in self._names(options)}
        return {name: self[name].compare(array, **options) for name, array in own.items()}

    def _names(self, options: dict[str, Any]) -> list[Hashable]:
        if options.get("ax") is not None:
            raise InputError("Given Axes hold one variable. Name it, as in fit.plot[name].slabs.")
        # A variable that is one series has no slabs to show.
        return [name for name, part in self._result._parts.items() if LONE not in part.dims]

    def _sited(self, options: dict[str, Any]) -> list[Hashable]:
        owners = set(self._cur().selected[VARIABLE])
        return [name for name in self._names(options) if name in owners]

    def _rows_in(self, A: Any) -> Indices | None:
        fibers = super()._rows_in(A)
        return None if fibers is None else A.joining.rows(fibers)


class _VariablePlots(Plots):
    def error_by_rank(self, *given: Any, **options: Any) -> Any:
        raise InputError("This concerns all variables together. Use fit.plot, without a name.")

    leverage = error_by_rank


def one_variable(result: Any, name: Hashable) -> Any:
    """One variable of a result, as the subject of pictures."""
    part, owners = result._parts[name], np.asarray(result.indices.get(VARIABLE, []))
    own = np.flatnonzero(owners == list(result._parts).index(name))
    return _WithFibers(part, result, own) if len(own) else part


class _WithFibers:
    """A variable's slabs and weights, with those of the chosen fibers that lie in it."""

    def __init__(self, part: Any, whole: Any, own: Indices) -> None:
        self._part, self._rows, indices = part, whole._rows[own], whole.indices
        self._rules, self._kept = whole._rules, whole._is_kept("fibers")[own]
        dims = [dim for dim in part.dims if dim != part.dim]
        at = {dim: 0 * own if dim == LONE else indices[dim][own] for dim in dims}
        self.indices = {**part.indices, **at}
        self._fibers = part._frame.ravel(part._axis, list(at.values()))
        self._row_values = chunks.to_coo(self._rows) if chunks.is_sparse(self._rows) else self._rows

    def _is_kept(self, side: str) -> Array:
        return self._kept

    def __getattr__(self, name: str) -> Any:
        return getattr(self._part, name)
