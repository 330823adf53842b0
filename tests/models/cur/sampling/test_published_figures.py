import numpy as np
import pytest

from benchmarks import papers


@pytest.mark.parametrize("method", papers.INDIAN_PINES)
@pytest.mark.parametrize("slabs", [2, 8, 16])
def test_indian_pines_table(method, slabs):
    low, high = np.percentile(papers.indian_pines_errors(method, slabs), [10, 90])
    assert low <= papers.INDIAN_PINES[method][slabs] <= high


def test_tumour_genes(data_dir):
    fit, agreement = papers.tumour_genes()
    assert list(fit.indices["gene"]) == sorted(papers.TUMOUR_ROWS)
    assert set(papers.TUMOUR_GENES) <= set(fit.selected["gene"])
    assert agreement == 1


def test_bbc_terms(data_dir):
    terms = papers.bbc_terms()
    assert set(terms) == set(papers.BBC_TERMS)
    assert min(terms.values()) > 200
