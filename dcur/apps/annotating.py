"""Mark a fit's picks in an AnnData."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import InputError
from dcur.labels.anndata import DIMS, is_anndata, rows_named


def annotate(adata: Any, fit: Any, *, key_added: str = "dcur", copy: bool = False) -> Any:
    """Mark the chosen genes in ``adata.var``, and any chosen cells in ``adata.obs``.

    Each table gets two columns. ``dcur_selected`` is True for the picks. ``dcur_rank`` is 0 for
    the most important, as in scanpy's ``highly_variable_rank``, and NaN for what was not chosen.
    ``uns["dcur"]`` gets the method and the error.

    Parameters
    ----------
    adata
        The picks are found by name, so it may hold more genes than were fitted, in any order.
    fit
        A result of `dcur.cx` or `dcur.cur` on cells by genes.
    key_added
        Stands for ``dcur`` in these names.
    copy
        Return an annotated copy. By default ``adata`` is changed, and None is returned.
    """
    if not is_anndata(adata) or not hasattr(adata, "obs"):
        raise InputError(f"A {type(adata).__name__} is not an AnnData. Give that, then the fit.")
    if not hasattr(fit, "predict_fibers") or len(fit.dims) != 2:
        raise InputError("annotate needs a result of dcur.cx or dcur.cur on cells by genes.")
    is_turned = fit.dims[0] == DIMS[1] or fit.dims[1] == DIMS[0]
    marks = {
        name: _ranks(getattr(adata, name), name, fit, dim)
        for name, dim in zip(("obs", "var"), fit.dims[:: -1 if is_turned else 1], strict=True)
        if dim in fit.indices
    }
    adata = adata.copy() if copy else adata
    for name, ranks in marks.items():
        getattr(adata, name)[f"{key_added}_selected"] = ~np.isnan(ranks)
        getattr(adata, name)[f"{key_added}_rank"] = ranks
    facts = {"method": fit.provenance["method"], "seed": fit.provenance["seed"], "error": fit.error}
    adata.uns[key_added] = {key: fact for key, fact in facts.items() if fact is not None}
    return adata if copy else None


def _ranks(table: pd.DataFrame, name: str, fit: Any, dim: Hashable) -> np.ndarray:
    positions, labels = fit.indices[dim], fit.selected[dim]
    is_whole = len(table) == fit.shape[fit.dims.index(dim)]
    is_unnamed = labels.dtype.kind in "iu" and np.array_equal(labels, positions)
    rows = positions if is_whole else None
    if not is_unnamed and (rows is None or list(table.index[rows]) != list(map(str, labels))):
        rows = rows_named(table, list(map(str, labels)))
    if rows is None:
        raise InputError(
            f"The picks along {dim!r} are not all found, or not just once, in adata.{name}. Pass "
            "the AnnData that was fitted, or one with the same names."
        )
    order = fit._standing("slabs" if dim == fit.dim else "fibers").order
    ranks = np.full(len(table), np.nan)
    ranks[rows[order]] = np.arange(len(order))
    return ranks
