"""Map the example data before and after correction, and write demo.png."""

from pathlib import Path

import anndata as ad

import bctsne_sc as bc

adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "example.h5ad")
bc.tl.tsne(adata)
bc.tl.bc_tsne(adata, batch_keys=["batch"])
maps = {"Before": "X_tsne", "After": "X_bctsne"}
bc.pl.compare(adata, ["batch", "cell_type"], bases=maps, show=False).savefig("demo.png", dpi=110)
print("Wrote demo.png")
