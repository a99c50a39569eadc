"""Read only what a run needs from an h5ad file or zarr store, and write a copy with the results."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import zarr
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from ._inputs.checks import require_key

#: A matrix with more stored values than this stays on disk, and is read in chunks.
_LOAD_UP_TO = 20_000_000


@contextmanager
def _open(path: Path, mode: Any) -> Iterator[Any]:
    if path.is_dir():
        yield zarr.open_group(path, mode=mode, use_consolidated=False)
    else:
        with h5py.File(path, mode) as file:
            yield file


@contextmanager
def open_input(path: Path, layer: str | None) -> Iterator[AnnData]:
    """Yield the annotations and `obsm` of a file, with `X` or `layer` left on disk if large."""
    if not path.exists():
        msg = f"{path} does not exist. Check the path."
        raise FileNotFoundError(msg)
    with ExitStack() as stack:
        try:
            store = stack.enter_context(_open(path, "r"))
            obs, var = read_elem(store["obs"]), read_elem(store["var"])
            adata = AnnData(
                obs=obs, var=var, obsm=read_elem(store["obsm"]) if "obsm" in store else None
            )
            layers = store["layers"] if "layers" in store else {}  # noqa: SIM401
            if layer is None and "X" in store:
                adata.X = _matrix(store["X"])
            elif layer is not None and layer in layers:
                adata.layers[layer] = _matrix(layers[layer])
        except Exception as error:
            msg = (
                f"{path} is not a readable AnnData file; it may be truncated or of another kind "
                f"({error}). Write it again with `adata.write_h5ad`."
            )
            raise OSError(msg) from error
        if layer is not None:
            require_key(layer, list(layers), f"the layers of {path}")
        yield adata


def _matrix(element: Any) -> Any:
    if element.attrs.get("encoding-type") == "null":
        return None
    is_sparse = isinstance(element, h5py.Group | zarr.Group)
    if (element["data"] if is_sparse else element).size <= _LOAD_UP_TO:
        return read_elem(element)
    return sparse_dataset(element) if is_sparse else element


def write_copy(source: Path, target: Path, obsm: dict[str, Any], uns: dict[str, Any]) -> None:
    """Copy `source` byte for byte, so that nothing in it is lost or loaded, and add entries."""
    if source.is_dir():
        for file in filter(Path.is_file, source.rglob("*")):
            copy = target / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    else:
        shutil.copyfile(source, target)
    with _open(target, "r+") as store:
        for slot, entries in (("obsm", obsm), ("uns", uns)):
            if slot not in store:
                write_elem(store, slot, {})
            for key, value in entries.items():
                write_elem(store[slot], key, value)
    if target.is_dir():
        with warnings.catch_warnings():  # zarr 3 warns that consolidation is not in its spec
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(target)


@contextmanager
def staged(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""

    def require_free() -> None:
        if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            msg = f"{path} is a folder. Name the file to write."
            raise IsADirectoryError(msg)
        if path.exists() and not overwrite:
            msg = f"{path} already exists. Choose another name, or pass --overwrite."
            raise FileExistsError(msg)

    require_free()
    try:
        folder = tempfile.TemporaryDirectory(prefix=".bctsne-", dir=path.parent)
    except OSError as error:
        msg = f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        raise OSError(msg) from error
    with folder:
        scratch = Path(folder.name, path.name)
        yield scratch
        require_free()
        if path.exists() and (path.is_dir() or scratch.is_dir()):  # no one-step swap for folders
            path.rename(scratch.with_name(f"old-{path.name}"))
        scratch.replace(path)
