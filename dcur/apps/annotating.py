"""Record the genes and cells that a decomposition chose in the tables of an AnnData."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import InputError
from dcur.labels.anndata import is_anndata, rows_named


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
    cell_dim, gene_dim = fit.dims
    if cell_dim == "gene" or gene_dim == "cell":
        cell_dim, gene_dim = gene_dim, cell_dim
    # All picks are looked up first, so that an error leaves the AnnData as it was.
    ranks_by_table = {
        name: _ranks(getattr(adata, name), name, fit, dim)
        for name, dim in (("obs", cell_dim), ("var", gene_dim))
        if dim in fit.indices
    }
    adata = adata.copy() if copy else adata
    for name, ranks in ranks_by_table.items():
        getattr(adata, name)[f"{key_added}_selected"] = ~np.isnan(ranks)
        getattr(adata, name)[f"{key_added}_rank"] = ranks
    metadata = {
        "method": fit.provenance["method"],
        "seed": fit.provenance["seed"],
        "error": fit.error,
    }
    adata.uns[key_added] = {key: value for key, value in metadata.items() if value is not None}
    return adata if copy else None


def _rows_of_picks(table: pd.DataFrame, fit: Any, dim: Hashable) -> np.ndarray | None:
    """Return the table's row for each pick along ``dim``, or None if one cannot be identified.

    Positions are tried before names, since names may repeat or the fit may have had none.
    """
    positions = fit.indices[dim]
    labels = fit.selected[dim]
    has_fitted_length = len(table) == fit.shape[fit.dims.index(dim)]
    if labels.dtype.kind in "iu" and np.array_equal(labels, positions):
        return positions if has_fitted_length else None
    names = list(map(str, labels))
    if has_fitted_length and list(table.index[positions]) == names:
        return positions
    return rows_named(table, names)


def _ranks(table: pd.DataFrame, name: str, fit: Any, dim: Hashable) -> np.ndarray:
    """Return each row's rank among the picks, from 0, with NaN for rows that were not chosen."""
    rows = _rows_of_picks(table, fit, dim)
    if rows is None:
        raise InputError(
            f"The picks along {dim!r} are not all found, or not just once, in adata.{name}. Pass "
            "the AnnData that was fitted, or one with the same names."
        )
    order = fit._pick_order("slabs" if dim == fit.dim else "fibers").order
    ranks = np.full(len(table), np.nan)
    ranks[rows[order]] = np.arange(len(order))
    return ranks
