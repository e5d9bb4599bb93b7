"""Recognise what a path holds, and read it."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from anndata import AnnData

from .._runtime.checks import check_choice, check_positive
from .._runtime.docstrings import documented
from .._runtime.files import FilePath
from .._runtime.messages import info, quote
from .folders import Sample, find_samples, with_positions
from .sample_sheet import read_sample_sheet
from .sections import join_sections, section_names
from .stores import is_store, read_store
from .tables.counts import GenesIn, read_tables
from .tables.long_layout import STEREO_SEQ, Layout, find_layout
from .tables.molecules import read_molecules
from .tables.positions import place_from, read_positions
from .tables.rows import Dialect, is_table
from .text import unpacked_name
from .unreadable import unreadable
from .vendors.aggregation import is_aggregated, split_libraries
from .vendors.imaging import is_cell_table, read_imaging
from .vendors.loom import read_loom
from .vendors.space_ranger import is_positions, read_space_ranger, stated_bin_size
from .vendors.tenx import is_matrix, read_features
from .whole_transcriptome import lists_detected_genes, with_undetected_genes


class NotBinnedError(ValueError):
    """`bin_size` was given, and no input is Visium HD or a table of molecules."""


class _Options(NamedTuple):
    bin_size: float | None
    min_qv: float | None
    table_key: str | None
    backed: bool
    genes_in: GenesIn | None
    dialect: Dialect
    library_key: str
    all_features: bool
    all_spots: bool


@documented
def read(
    path: FilePath | Sequence[FilePath] | Mapping[str, FilePath],
    coordinates: FilePath | Sequence[FilePath] | None = None,
    *,
    bin_size: float | None = None,
    min_qv: float | None = None,
    table_key: str | None = None,
    backed: bool = False,
    genes_in: GenesIn | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    library_key: str = "section",
    all_features: bool = False,
    all_spots: bool = False,
) -> AnnData:
    """Read a tissue, or several as one.

    Parameters
    ----------
    path
        An .h5ad or Loom file; an AnnData or SpatialData Zarr store; a folder from Space Ranger,
        Xenium, MERSCOPE, CosMx, Slide-seq, Curio or GEO, or one matrix in it; a table of counts
        (CSV, TSV, Excel or Parquet), or of cells with positions and types but no genes; or a table
        of molecules, such as a Stereo-seq GEM file or a file of transcripts. See :doc:`/formats`.
        A folder with several samples, or from ``spaceranger aggr``, gives sections.
        A list, a dict by name, or a sample sheet gives several sections. The sheet is a table with
        a column `path`; its other columns, such as patient and condition, go in `obs`.
    coordinates
        For each table or matrix of counts, a table with the locations' names and positions. It is
        not needed if the counts have columns x and y, or names such as ``16.92x9.015``.
    bin_size
        The side of square bins. For Visium HD it is in µm; by default 8, or the nearest that
        there is. For a table of molecules it is in the table's own unit; by default the cells
        are read if they are labelled, and else Stereo-seq gets bins of 50.
    min_qv
        The least quality of a molecule, in a table with a column `qv`; by default 20, as in
        Xenium's own matrix.
    table_key
        The table of a SpatialData store that has several.
    backed
        Leave the matrices of one .h5ad file or AnnData store on disk. The tools stream them.
    genes_in, decimal, encoding, sheet
        For tables that leave it open: whether genes are ``"rows"`` or ``"columns"``, the decimal
        mark, the text encoding, and the workbook's sheet with the counts.
    library_key
        The column of `obs` that is to name the sections. The tools then use it by default.
    all_features, all_spots
        From a 10x Genomics matrix, also keep antibodies and other features that are not RNA, and
        the spots off the tissue. The tools still set those aside; see :doc:`/input`.

    Returns
    -------
    Counts in `X`, coordinates in ``obsm["spatial"]``, negative controls marked in
    ``var["control_probe"]``, and any images and scale factors in ``uns["spatial"]``, where squidpy
    expects them. Where the format fixes it, ``uns["spatial_unit_um"]`` has the micrometres per
    unit of the coordinates. ``uns["molecules"]`` says how a table of molecules was summed.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_tissue(300, 40, mean_count=3)
    >>> adata.write_h5ad("a.h5ad")
    >>> sb.read("a.h5ad").shape
    (300, 40)
    >>> both = sb.read({"left": "a.h5ad", "right": "a.h5ad"})
    >>> both.shape
    (600, 40)
    """
    single = isinstance(path, str | PathLike)
    paths = _existing(list(path.values()) if isinstance(path, Mapping) else path)
    places: Sequence[Path | None]
    places = [None] * len(paths) if coordinates is None else _existing(coordinates)
    listed = None
    if single and coordinates is None and (listed := read_sample_sheet(paths[0], encoding)):
        paths, places, single = listed.paths, listed.coordinates, False
    if not paths or len(places) != len(paths):
        raise ValueError("Name at least one input and, if any has `coordinates`, those of each.")
    if backed and len(paths) > 1:
        raise ValueError("`backed=True` is for one input. Join them with anndata's concat_on_disk.")
    if genes_in is not None:
        check_choice("genes_in", genes_in, ("rows", "columns"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if bin_size is not None:
        check_positive("bin_size", bin_size)
    if min_qv is not None and min_qv != 0:
        check_positive("min_qv", min_qv)
    dialect = Dialect(decimal, encoding, sheet)
    options = _Options(
        bin_size, min_qv, table_key, backed, genes_in, dialect, library_key, all_features, all_spots
    )
    names = list(map(str, path)) if isinstance(path, Mapping) else section_names(paths)
    names = listed.names if listed else names
    inputs = {
        name: _find(one, place, options)
        for name, one, place in zip(names, paths, places, strict=True)
    }
    layouts = {
        one: _layout(one, options) for samples in inputs.values() for one in samples.values()
    }
    _check_options(layouts, options)
    parts, objects = {}, _read_all(inputs, layouts, options)
    for name, samples in inputs.items():
        sections = {label: objects.pop(0) for label in samples}
        if len(sections) > 1:
            info(f"read {len(sections)} samples of {name} as sections: {quote(sections, 12)}")
        parts[name] = (
            join_sections(sections, library_key) if len(sections) > 1 else sections.popitem()[1]
        )
    if listed:
        listed.annotate(parts, decimal)
    return parts[names[0]] if single or backed else join_sections(parts, library_key)


def _is_loom(path: Path) -> bool:
    return path.is_file() and unpacked_name(path).endswith(".loom")


def _find(path: Path, coordinates: Path | None, options: _Options) -> dict[str, Sample]:
    """Return the samples that a path holds, by name."""
    if options.backed and not is_store(path):
        raise ValueError(f"`backed=True` needs an .h5ad file or a Zarr store, not {path}.")
    readable = is_table(path) or is_matrix(path) or _is_loom(path)
    if not (readable or is_store(path) or path.is_dir()):
        raise unreadable(path)
    if coordinates is not None:
        if not readable:
            raise ValueError(f"`coordinates` is for a table or matrix of counts, not for {path}.")
        if not (is_table(coordinates) or is_positions(coordinates)):
            raise ValueError(f"`coordinates` must name a table, which {coordinates} is not.")
        return {"": Sample(path, coordinates)}
    if is_table(path) and (is_cell_table(path) or is_positions(path)):
        raise ValueError(
            f"{path} holds positions and no counts. Name the counts, and this file with "
            "`coordinates=`."
        )
    if is_store(path) or (is_table(path) and options.genes_in):
        return {"": Sample(path)}
    if path.is_file():
        return {"": with_positions(path)}
    if samples := find_samples(path, options.bin_size):
        return samples
    raise unreadable(path)


def _layout(sample: Sample, options: _Options) -> Layout | None:
    if sample.positions is None and options.genes_in is None and is_table(sample.counts):
        return find_layout(sample.counts, options.dialect)
    return None


def _check_options(layouts: Mapping[Sample, Layout | None], options: _Options) -> None:
    """Refuse, before anything is read, what would have no effect."""
    if options.min_qv is not None and not any(
        layout and "qv" in layout.numbers for layout in layouts.values()
    ):
        raise ValueError("`min_qv` is for a table of molecules with a column qv. Leave it out.")
    if options.bin_size is None:
        return
    stated = {
        one.counts: stated_bin_size(one.counts) for one, layout in layouts.items() if not layout
    }
    for path, size in stated.items():
        if size is None:
            only = len(stated) == len(layouts) and not any(stated.values())
            raise (NotBinnedError if only else ValueError)(
                "`bin_size` is for Visium HD's bins and for tables of molecules, with columns "
                f"gene, x and y. {path} is neither. Read it without, and bin it "
                "with `sb.pp.bin_counts`."
            )
        if size != options.bin_size:
            raise ValueError(f"{path} has bins of {size} µm, so `bin_size` cannot choose others.")


def _read_all(
    inputs: Mapping[str, Mapping[str, Sample]],
    layouts: Mapping[Sample, Layout | None],
    options: _Options,
) -> list[AnnData]:
    objects = [
        _read(one, layouts[one], options) for samples in inputs.values() for one in samples.values()
    ]
    # In a panel, a gene that a file lacks may not have been measured.
    is_stereo_seq = all(layout and layout.platform == STEREO_SEQ for layout in layouts.values())
    if len(objects) > 1 and (is_stereo_seq or all(map(lists_detected_genes, objects))):
        return list(with_undetected_genes(objects))
    return objects


def _read(sample: Sample, layout: Layout | None, options: _Options) -> AnnData:
    (counts, positions), dialect, all_features = sample, options.dialect, options.all_features
    if layout:
        return read_molecules(layout, options.bin_size, options.min_qv, options.library_key)
    if is_store(counts):
        return read_store(counts, backed=options.backed, table_key=options.table_key)
    if positions is None:
        if _is_loom(counts):
            return read_loom(counts, placed=False)
        return read_tables(counts, None, options.genes_in, dialect, options.library_key)
    if is_matrix(counts) and is_positions(positions):
        spots = read_space_ranger(
            counts, positions, all_features=all_features, all_spots=options.all_spots
        )
        if is_aggregated(spots.obs_names, positions):
            return split_libraries(spots, positions, options.library_key, dialect)
        return spots
    if not _is_loom(counts) and options.genes_in != "rows":
        adata = read_imaging(counts, positions, dialect, all_features=all_features)
        if adata is not None:
            return adata
    if is_table(counts):
        return read_tables(counts, positions, options.genes_in, dialect)
    if _is_loom(counts):
        adata = read_loom(counts, placed=True)
    else:
        adata = read_features(counts, all_features=all_features)
    return place_from(adata, *read_positions(positions, dialect))


def _existing(given: FilePath | Sequence[FilePath]) -> list[Path]:
    listed = [given] if isinstance(given, str | PathLike) else given
    paths = [Path(path).expanduser() for path in listed]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the spelling.")
    return paths
