"""The command's input: read, prepared, and fingerprinted for resuming."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from pathlib import Path

from anndata import AnnData

from .._data.calls import SECTIONS
from .._data.slots import stored_entry
from .._runtime.memory import available_bytes
from .._runtime.messages import quote, warn
from ..io import read
from ..io._stores import is_zarr
from .steps import STEPS

#: The names under which people keep the section of each location.
_SECTION_COLUMNS = ("library_id", "section", "sample", "sample_id", "slice")
#: The options that every result depends on.
_SHARED = (
    "input", "coordinates", "bin_size", "table_key", "genes_in", "decimal", "encoding", "sheet",
    "layer", "spatial_key", "library_key", "covariates", "size_factors", "preset", "seed",
)  # fmt: skip


def _files(path: Path, output: Path) -> Iterator[Path]:
    own = output.resolve()
    found = sorted(path.resolve().rglob("*")) if path.is_dir() else [path.resolve()]
    return (f for f in found if f.is_file() and not (path.is_dir() and f.is_relative_to(own)))


def check_output(options: Namespace) -> None:
    """Refuse a folder in which the input could be overwritten."""
    folder: Path = options.output.resolve()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{options.output} is a file. Name a folder with -o.")
    keys = [key for step in STEPS.values() for key in step.keys]
    ours = [
        folder / name
        for name in ("results.h5ad", "factor_loadings.csv", *(f"{k}.csv" for k in keys))
    ]
    for path in filter(Path.exists, [*options.input, *(options.coordinates or ())]):
        inside = is_zarr(path) and folder.is_relative_to(path.resolve())
        if inside or any(own.exists() and own.samefile(path) for own in (folder, *ours)):
            raise ValueError(
                f"{path} is the input and would be overwritten. Choose another -o DIR."
            )


def fingerprint(options: Namespace, names: Iterable[str] = _SHARED) -> str:
    """Digest some options; files count by their size and their time of change."""
    digest = blake2b(digest_size=8)
    for name in names:
        value = getattr(options, name)
        for item in value if isinstance(value, list) else [value]:
            files = _files(item, options.output) if isinstance(item, Path) else None
            shown = files and [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files]
            digest.update(repr((name, item if files is None else shown)).encode())
    return digest.hexdigest()


def is_large(path: Path) -> bool:
    """Say whether an AnnData on disk had better stay there."""
    if path.suffix.lower() != ".h5ad" and not (path / "obs").is_dir():
        return False
    size = sum(
        f.stat().st_size for f in (path.rglob("*") if path.is_dir() else [path]) if f.is_file()
    )
    return size > min(5e8, available_bytes() / 20)


def load(options: Namespace) -> AnnData:
    """Read the input, and make its gene names unique."""
    names = ("bin_size", "table_key", "genes_in", "decimal", "encoding", "sheet")
    single = len(options.input) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        adata = read(
            options.input[0] if single else options.input,
            options.coordinates,
            backed=single and is_large(options.input[0]),
            **{name: getattr(options, name) for name in names},
        )
    if not adata.var_names.is_unique:
        repeated = adata.var_names[adata.var_names.duplicated()].unique()
        warn(f"Repeated gene names get a numbered suffix: {quote(repeated)}.")
        adata.var_names_make_unique()
    return adata


def section_column(adata: AnnData) -> str | None:
    """Return the column that evidently names the sections."""
    known = (stored_entry(adata, SECTIONS, "library_key"), *_SECTION_COLUMNS)
    usable = (name for name in known if name in adata.obs and adata.obs[name].notna().all())
    return next((name for name in usable if 1 < adata.obs[name].nunique() <= adata.n_obs / 6), None)
