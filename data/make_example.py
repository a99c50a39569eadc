"""Write example.h5ad, beside this script."""

from pathlib import Path

import scanpy as sc

import bctsne_sc as bc

adata = bc.datasets.simulate(900, 500, batch_effect=0.3, cell_type_effect=1.0, library_size=3000)
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
sc.pp.pca(adata, n_comps=30)
adata.write_h5ad(Path(__file__).with_name("example.h5ad"), compression="gzip")
