"""The expression of one gene, for plots."""

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray
from scipy import sparse

from .._correction.chunks import canonical
from .checks import require_key
from .representation import as_numbers


def read_gene(
    adata: AnnData,
    name: str,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
) -> NDArray[np.floating]:
    """Find a gene as scanpy's plots do: in `raw` if there is one and no `layer` is given."""
    if use_raw is None:
        use_raw = adata.raw is not None and layer is None
    if use_raw and (adata.raw is None or layer is not None):
        msg = "use_raw=True needs adata.raw, and cannot go with `layer`. Drop one of the options."
        raise ValueError(msg)
    source = adata.raw if use_raw else adata
    if gene_symbols is not None:
        require_key(gene_symbols, source.var.columns, "adata.var")
    names = np.asarray(source.var.index if gene_symbols is None else source.var[gene_symbols])
    require_key(name, [*adata.obs.columns, *names], "adata.obs or the genes")
    wanted = names == name
    if wanted.sum() > 1:
        msg = f"{wanted.sum()} genes are called {name!r}. Give them unique names."
        raise ValueError(msg)
    if layer is not None:
        require_key(layer, list(adata.layers), "adata.layers")
    matrix = source.X if layer is None else adata.layers[layer]
    if matrix is None:
        msg = f"adata.X is None, so {name!r} has no values. Name a matrix with `layer`."
        raise ValueError(msg)
    if sparse.issparse(matrix) and matrix.dtype == np.float16:  # scipy cannot index these
        return as_numbers(canonical(matrix, wanted), name)[:, 0]
    at = int(wanted.argmax())
    return as_numbers(matrix[:, at : at + 1], name)[:, 0]
