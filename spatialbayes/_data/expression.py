"""Everything that a tool reads: locations, design and normalised blocks of genes."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from anndata import AnnData

from .._runtime.blocks import summarize
from .._runtime.checks import check_choice
from .._runtime.jobs import depend_on, execution
from .._runtime.memory import check_memory
from .._runtime.messages import info, quote, warn
from .design import Design, as_names, read_design
from .deviance import deviance_residuals
from .locations import Locations, read_locations
from .matrix import Matrix, read_matrix, row_targets
from .pearson import pearson_residuals
from .size_factors import Depth, read_depth
from .storage import InMemory
from .transforms import anscombe, log_normalize, shared_dispersion

Transform = Literal["auto", "pearson", "anscombe", "deviance", "log", "none"]

#: Why a gene has no result; the first is for genes that have one.
STATUSES = ("ok", "not_finite", "all_zero", "filtered", "constant", "too_rare", "failed", "control")
OK, NOT_FINITE, ALL_ZERO, FILTERED, CONSTANT, TOO_RARE, FAILED, CONTROL = range(len(STATUSES))
_SMALLEST_SECTION = 6
#: What the geometry and a few blocks of genes take, in the leanest tool.
_BYTES_PER_LOCATION = 1200


class Source(NamedTuple):
    """Where in an AnnData the input lies, as a result's `params` record it."""

    layer: str | None = None
    spatial_key: str = "spatial"
    library_key: str | None = None
    covariates: str | Sequence[str] | None = None

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "Source":
        """Return the source of a stored result."""
        return cls(**{name: params[name] for name in cls._fields if name in params})

    @property
    def params(self) -> dict[str, Any]:
        """The entries to store."""
        return self._asdict() | {"covariates": as_names(self.covariates) or None}


class Filters(NamedTuple):
    """The bounds that counts must meet. Other values are not filtered."""

    gene_total: float = 0
    location_total: float = 0
    gene_locations: int = 0
    largest_location_total: float = np.inf
    #: The least share of locations that see a gene.
    gene_share: float = 0


_SEEN_THRICE = Filters(gene_locations=3)


@dataclass(frozen=True)
class Expression:
    """A validated view of an AnnData, from which tasks read normalised blocks."""

    source: Source
    matrix: Matrix
    locations: Locations
    design: Design
    transform: str
    #: None unless counts are being normalised.
    depth: Depth | None
    filters: Filters
    #: Anscombe's φ, if that is the transform.
    dispersion: float
    #: Whether one transform serves all sections and ignores covariates, which a model then fits.
    pooled: bool = False
    #: Whether Pearson residuals are of compressed counts, which gives a test more power.
    compress: bool = False

    @property
    def params(self) -> dict[str, Any]:
        """The source, and the choices that were made in the end, as a result records them."""
        method = self.depth.method if self.depth else "none"
        return self.source.params | {"transform": self.transform, "size_factors": method}

    @property
    def depth_is_a_total(self) -> bool:
        """Whether the depth was summed from the counts."""
        return self.depth is not None and self.depth.reference is not None

    @cached_property
    def targets(self) -> np.ndarray:
        """Each row of `obs`'s row in a block, or -1."""
        return row_targets(self.locations.rows, self.matrix.n_obs)

    @cached_property
    def _transforms(self) -> list[tuple[slice, Callable[[np.ndarray], np.ndarray]]]:
        if self.depth is None:
            return []
        depth = self.depth.values[self.locations.rows]
        parts = [slice(None)] if self.pooled else self.locations.sections
        covariates = self.design.matrix[:, :0] if self.pooled else self.design.matrix
        if self.transform == "log":
            return [(part, partial(log_normalize, depth=depth[part])) for part in parts]
        if self.transform == "deviance":
            totals = self.matrix.location_totals()[self.locations.rows]
            return [(part, partial(deviance_residuals, totals=totals[part])) for part in parts]
        if self.transform == "pearson":
            pearson = partial(pearson_residuals, compress=self.compress)
            return [(part, pearson(depth[part], covariates[part])) for part in parts]
        return [(part, anscombe(depth[part], covariates[part], self.dispersion)) for part in parts]

    def reading(self, columns: InMemory) -> "Expression":
        """Swap the matrix for some of its columns, and keep all that has been prepared."""
        _ = self.targets, self._transforms
        other = copy(self)
        vars(other)["matrix"] = replace(self.matrix, values=columns)
        return other

    def read(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a padded block of normalised values, and each gene's status."""
        block, status = self.read_raw(genes)
        return self.normalize(block), status

    def normalize(self, block: np.ndarray) -> np.ndarray:
        """Transform a block of raw values in place."""
        for part, transform in self._transforms:
            transform(block[part])
        return block

    def read_raw(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a padded block of values as they are stored, and each gene's status."""
        dtype = np.float32 if self.transform == "pearson" else np.float64
        block = self.matrix.block(genes, self.targets, len(self.locations), dtype)
        seen, varies = np.zeros(block.shape[1]), np.zeros(block.shape[1], bool)
        for section in self.locations.sections:
            summary = summarize(block[section])
            seen += summary.nonzero
            varies |= summary.high > summary.low
        seen, varies = seen[: len(genes)], varies[: len(genes)]
        totals = self.matrix.gene_totals[genes]
        reasons = {
            CONTROL: self.matrix.control[genes],
            NOT_FINITE: ~self.matrix.usable[genes],
            ALL_ZERO: (seen == 0) & (totals == 0),
            FILTERED: (seen == 0) | (np.abs(totals) < self.filters.gene_total),
            CONSTANT: ~varies,
            TOO_RARE: seen
            < max(self.filters.gene_locations, self.filters.gene_share * len(block) - 1e-9),
        }
        return block, np.select(list(reasons.values()), list(reasons), OK)


def read_expression(
    adata: AnnData,
    source: Source,
    *,
    transform: Transform = "auto",
    count_transform: Transform = "pearson",
    size_factors: str = "total",
    filters: Filters = _SEEN_THRICE,
    keep_small_sections: bool = False,
    n_jobs: int | None,
    purpose: str = "",
) -> Expression:
    """Validate a tool's input. With ``transform="auto"``, counts get `count_transform`.

    `purpose` names what needs counts in the error for other values; by default the transform.
    """
    layer, spatial_key, library_key, covariates = source
    check_choice("transform", transform, get_args(Transform))
    check_memory(
        _BYTES_PER_LOCATION * adata.n_obs,
        f"A model of {adata.n_obs:,} locations",
        "Analyse the sections one by one, or use larger bins.",
    )
    locations = read_locations(adata, spatial_key, library_key)
    matrix = read_matrix(adata, layer, n_jobs)
    if transform == "auto":
        if matrix.whole and matrix.negative:
            raise ValueError(
                f"{matrix.slot} holds whole numbers, some of them negative, so it is neither "
                "counts nor clearly normalised. Correct those values, name the counts with "
                "`layer=`, or use the values as they are with `transform='none'`."
            )
        transform = count_transform if matrix.is_counts else "none"
        kind = "counts" if matrix.is_counts else "values that are already normalised"
        info(f"{matrix.slot} holds {kind}: using transform={transform!r}")

    depth, kept_genes = None, matrix.usable & (matrix.gene_totals >= filters.gene_total)
    if transform == "none":
        filters = Filters()
    else:
        matrix.require_counts(purpose or f"`transform={transform!r}`")
        if filters.location_total > 0 or filters.largest_location_total < np.inf:
            totals = matrix.location_totals(kept_genes)[locations.rows]
            locations = locations.subset(
                (totals >= filters.location_total) & (totals <= filters.largest_location_total)
            )
        depth = read_depth(adata, matrix, size_factors, locations, n_jobs, kept_genes)
        locations = locations.subset(depth.values[locations.rows] > 0)
        if len(locations) < adata.n_obs:
            info(f"leaving out {adata.n_obs - len(locations)} locations for their total counts")
    locations = _usable_sections(locations, adata.n_obs, keep_small=keep_small_sections)
    design = read_design(adata, covariates, locations.rows, locations.sections)
    if execution().checkpoint:
        depend_on(
            matrix.digests(), matrix.usable, locations.rows, locations.coords, locations.codes
        )
        depend_on(design.matrix, depth.values if depth else 0)
    dispersion = np.nan
    if transform == "anscombe":
        dispersion = shared_dispersion(matrix, np.flatnonzero(kept_genes), locations.rows, n_jobs)
    return Expression(source, matrix, locations, design, transform, depth, filters, dispersion)


def shows_space(coords: np.ndarray) -> bool:
    """Say whether a section is large enough to show a spatial pattern by itself."""
    return len(coords) >= _SMALLEST_SECTION and bool((coords != coords[0]).any())


def _usable_sections(locations: Locations, n_obs: int, *, keep_small: bool) -> Locations:
    usable = np.zeros(len(locations.section_names), bool)
    for section in locations.sections:
        usable[locations.codes[section.start]] = shows_space(locations.coords[section])
    need = f"at least {_SMALLEST_SECTION} locations with counts, at more than one position"
    if not usable.any():
        raise ValueError(
            f"A section needs {need}, and none has them ({len(locations)} of {n_obs} locations "
            "have enough counts). Check the matrix, the coordinates and `library_key`."
        )
    if keep_small:
        return locations
    if not usable.all():
        names = [name for name, ok in zip(locations.section_names, usable, strict=True) if not ok]
        warn(f"Left out the sections {quote(names)}: a section needs {need}.")
    return locations.subset(usable[locations.codes])
