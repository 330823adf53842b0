"""Record the genes and cells that a decomposition chose in the tables of an AnnData."""

import re
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import InputError
from dcur.labels.anndata import COLUMN, is_anndata, rows_named

_SUFFIX = re.compile(r"-\d+$")  # as var_names_make_unique adds it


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

    Names may repeat, or have been made unique since. So a column of identifiers decides if there
    is one, and else the positions if the table is the fitted one, and only then the names.
    """
    positions = fit.indices[dim]
    labels = fit.selected[dim]
    length = fit.shape[fit.dims.index(dim)]
    if labels.dtype.kind in "iu" and np.array_equal(labels, positions):
        return positions if len(table) == length else None
    fitted = pd.Index(map(str, fit._frame.labels(dim, np.arange(length))), object)
    names = fitted[positions]
    for ours, theirs in _shared_identifiers(table, fit, dim):
        rows = theirs.get_indexer(ours[positions])
        if (rows >= 0).all() and _are_named(table.index[rows], names):
            return rows
        if (rows < 0).any() and _agree_on_names(table, theirs.get_indexer(ours), fitted):
            return None  # a pick is absent, whatever else has its name
    if fitted.duplicated(keep=False)[positions].any():
        candidates = [table.index, *(pd.Index(column) for _, column in table.items())]
        is_fitted = len(table) == length and any(_are_named(own, fitted) for own in candidates)
        return positions if is_fitted else None
    if len(table) == length and list(table.index[positions]) == list(names):
        return positions
    return rows_named(table, list(names))


def _shared_identifiers(
    table: pd.DataFrame, fit: Any, dim: Hashable
) -> Iterator[tuple[pd.Index, pd.Index]]:
    """Yield each column of text without repeats, as it was fitted and as the table has it."""
    for coord in fit._frame.coords.variables.values():
        column = coord.attrs.get(COLUMN)
        if coord.dims == (dim,) and coord.dtype.kind in "OUT" and column in table:
            ours = pd.Index(map(str, coord.values), object)
            theirs = pd.Index(map(str, table[column]), object)
            if ours.is_unique and theirs.is_unique:
                yield ours, theirs


def _agree_on_names(table: pd.DataFrame, rows: np.ndarray, fitted: pd.Index) -> bool:
    """Tell whether some of the ``fitted`` have a row, which is not −1, and each under its name."""
    found = rows >= 0
    return bool(found.any()) and _are_named(table.index[rows[found]], fitted[found])


def _are_named(index: pd.Index, names: pd.Index) -> bool:
    """Tell whether an index has these names, but for a number that was added to make one unique."""
    pairs = zip(map(str, index), names, strict=True)
    return all(name in (own, _SUFFIX.sub("", own)) for own, name in pairs)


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
