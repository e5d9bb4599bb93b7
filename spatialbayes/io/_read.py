"""Recognise what a path holds, and read it."""

from os import PathLike
from pathlib import Path

import anndata
from anndata import AnnData

from ._space_ranger import find_space_ranger, read_space_ranger


def read(path: str | PathLike[str]) -> AnnData:
    """Read an .h5ad file or a Space Ranger folder.

    Parameters
    ----------
    path
        The file, or the ``outs`` folder or its parent.

    Returns
    -------
    Counts in `X`, coordinates in ``obsm["spatial"]``, and any images and scale factors in
    ``uns["spatial"]``, where squidpy expects them.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the spelling.")
    if folder := find_space_ranger(path):
        return read_space_ranger(folder)
    if path.is_file() and path.suffix.lower() == ".h5ad":
        try:
            return anndata.read_h5ad(path)
        except (OSError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a readable .h5ad file ({error}). Copy or export it again."
            ) from error
    raise ValueError(
        f"{path} is neither an .h5ad file nor a Space Ranger folder, which holds a "
        "feature_bc_matrix and a folder named spatial. Name one of those."
    )
