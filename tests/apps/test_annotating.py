import numpy as np
import pandas as pd
import pytest

import dcur
from dcur.apps import annotate

anndata = pytest.importorskip("anndata")


def cells(names="abcde"):
    values = np.diag([1.0, 5, 2, 0.1, 9])
    return anndata.AnnData(
        values, pd.DataFrame(index=list("vwxyz")), pd.DataFrame(index=list(names))
    )


def test_genes_are_marked_by_name_and_ranked_from_zero():
    adata = cells()
    fit = dcur.cx(adata[:, :4], 2, dim="gene")
    turned = adata[:, ::-1].copy()
    assert annotate(turned, fit) is None
    assert turned.var["dcur_rank"].dropna().to_dict() == {"b": 0, "c": 1}
    assert list(turned.var_names[turned.var["dcur_selected"]]) == ["c", "b"]
    assert turned.uns["dcur"]["error"] == fit.error
    assert turned.obs.empty


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("form", [lambda adata: adata, lambda adata: adata.X])
def test_cells_are_marked_too_and_names_may_repeat(form):
    adata = cells("aaaaa")
    marked = annotate(adata, dcur.cur(form(adata), 3), key_added="cur", copy=True)
    for table in (marked.var, marked.obs):
        np.testing.assert_array_equal(table["cur_rank"], [np.nan, 1, 2, np.nan, 0])
    assert adata.var.empty


def test_other_genes_are_refused_and_nothing_is_marked():
    other = cells("fghij")
    with pytest.raises(dcur.InputError, match="not all found"):
        annotate(other, dcur.cur(cells(), 2))
    assert other.obs.empty


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("has_ids", [True, False])
def test_a_namesake_is_never_marked(has_ids):
    adata = cells("abcda")
    if has_ids:
        adata.var["id"] = list("01234")
    fit = dcur.cx(adata, 1, dim="gene")
    adata.var_names_make_unique()
    assert annotate(adata, fit, copy=True).var.query("dcur_selected").index.tolist() == ["a-1"]
    with pytest.raises(dcur.InputError, match="not all found"):
        annotate(adata[:, :4].copy(), fit)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_identifiers_find_a_gene_whose_namesake_was_not_fitted():
    adata = cells("abcda")
    adata.var["id"] = list("01234")
    fit = dcur.cx(adata[:, 1:], 1, dim="gene")
    adata.var_names_make_unique()
    annotate(adata, fit)
    assert adata.var.query("dcur_selected")["id"].tolist() == ["4"]
