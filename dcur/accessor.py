"""The ``.dcur`` accessor on DataArrays and Datasets."""

from typing import TYPE_CHECKING, Any

import dcur

if TYPE_CHECKING:
    import xarray as xr


class DcurAccessor:
    """The functions of dcur as methods: ``data.dcur.cur(...)`` is ``dcur.cur(data, ...)``."""

    def __init__(self, data: "xr.DataArray | xr.Dataset") -> None:
        self._data = data

    def cur(self, rank: int | None = None, **options: Any) -> "dcur.CUR":
        """See `dcur.cur`."""
        return dcur.cur(self._data, rank, **options)

    def cx(self, rank: int | None = None, **options: Any) -> "dcur.CX":
        """See `dcur.cx`."""
        return dcur.cx(self._data, rank, **options)

    def svd(self, rank: int, **options: Any) -> "dcur.SVD":
        """See `dcur.svd`."""
        return dcur.svd(self._data, rank, **options)

    def summarize(self, **options: Any) -> "dcur.Summary":
        """See `dcur.summarize`."""
        return dcur.summarize(self._data, **options)

    def complete(self, rank: int | None = None, **options: Any) -> "dcur.Completion":
        """See `dcur.complete`."""
        return dcur.complete(self._data, rank, **options)

    def fstd(self, rank: Any = None, **options: Any) -> "dcur.TuckerCUR":
        """See `dcur.fstd`."""
        return dcur.fstd(self._data, rank, **options)

    def curt(self, rank: Any, **options: Any) -> "dcur.TuckerCUR":
        """See `dcur.curt`."""
        return dcur.curt(self._data, rank, **options)

    def hierarchical_cur(self, rank: Any, **options: Any) -> "dcur.HierarchicalCUR":
        """See `dcur.hierarchical_cur`."""
        return dcur.hierarchical_cur(self._data, rank, **options)

    def tt_cross(self, rank: Any = None, **options: Any) -> "dcur.TensorTrain":
        """See `dcur.tt_cross`."""
        return dcur.tt_cross(self._data, rank, **options)

    def slab_norms(self, **options: Any) -> "xr.DataArray":
        """See `dcur.slab_norms`."""
        return dcur.slab_norms(self._data, **options)

    def fiber_norms(self, **options: Any) -> "xr.DataArray":
        """See `dcur.fiber_norms`."""
        return dcur.fiber_norms(self._data, **options)

    def leverage_scores(self, rank: int, **options: Any) -> "xr.Dataset":
        """See `dcur.leverage_scores`."""
        return dcur.leverage_scores(self._data, rank, **options)


def register() -> None:
    """Give DataArrays and Datasets the attribute ``dcur``."""
    import xarray as xr

    xr.register_dataarray_accessor("dcur")(DcurAccessor)
    xr.register_dataset_accessor("dcur")(DcurAccessor)
