"""Everything that a tool reads: locations, design and normalised blocks of genes."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._compute.blocks import summarize
from ..._compute.columns import row_targets
from ..._compute.sparse_blocks import SparseBlock
from ..._stats.normalization.deviance import deviance_residuals
from ..._stats.normalization.log_transforms import anscombe, log_normalize
from ..._stats.normalization.nb_residuals import pearson_residuals
from ..study.source import Source
from ..study.true_counts import AS_STORED
from .backed import InMemory
from .covariates import Design
from .depth_terms import with_depth_terms
from .locations import Locations
from .matrix import Matrix
from .size_factors import Depth

#: Why a gene has no result; the first is for genes that have one.
STATUSES = (
    "ok", "not_finite", "all_zero", "filtered", "constant", "too_rare", "failed", "control",
    "other_modality", "not_measured",
)  # fmt: skip
OK, NOT_FINITE, ALL_ZERO, FILTERED, CONSTANT, TOO_RARE, FAILED, CONTROL, OTHER_MODALITY = range(9)
NOT_MEASURED = STATUSES.index("not_measured")


class Filters(NamedTuple):
    """The bounds that counts must meet. Other values are not filtered."""

    gene_total: float = 0
    location_total: float = 0
    gene_locations: int = 0
    largest_location_total: float = np.inf
    #: The least share of locations in which a gene is detected.
    gene_share: float = 0


@dataclass(frozen=True)
class Expression:
    """A validated view of an AnnData, from which tasks read normalised blocks."""

    source: Source
    matrix: Matrix
    locations: Locations
    design: Design
    transform: str
    #: None if the values are taken as they are, other than scores whose noise still follows it.
    depth: Depth | None
    filters: Filters
    #: Anscombe's φ, if that is the transform.
    dispersion: float
    #: What was guessed, by topic, and the fingerprint of all that was read.
    guesses: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)
    #: Whether the values may carry depth that could not be removed.
    uncertain_depth: bool = False
    #: Whether one transform serves all sections and ignores covariates, which a model then fits.
    pooled: bool = False
    #: Whether Pearson residuals are for a test: of compressed counts, which gives it more power,
    #: and balanced if it adds up sections.
    compress: bool = False

    @property
    def params(self) -> dict[str, Any]:
        """The source, and the choices that were made in the end, as a result records them."""
        method = self.depth.method if self.depth else "none"
        chosen = {"transform": self.transform, "size_factors": method, "count_transform": None}
        return self.matrix.params | self.source.params | chosen | {"guesses": self.guesses or None}

    @property
    def dtype(self) -> type:
        """The precision of a block."""
        return np.float32 if self.transform == "pearson" else np.float64

    def for_testing(self) -> "Expression":
        """Allow for what a test would notice: corrected counts are not proportional to depth."""
        if self.depth is None or self.transform in AS_STORED or self.matrix.whole:
            return self
        depth = self.depth.values[self.locations.rows]
        return replace(self, design=with_depth_terms(self.design, depth, self.locations.sections))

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
        if self.depth is None or self.transform in AS_STORED:
            return []
        depth = self.depth.values[self.locations.rows]
        parts = [slice(None)] if self.pooled else self.locations.sections
        covariates = self.design.matrix[:, :0] if self.pooled else self.design.matrix
        if self.transform == "log":
            return [(part, partial(log_normalize, depth=depth[part])) for part in parts]
        if self.transform == "deviance":
            # A count is a binomial share only of a total that includes it.
            is_total = self.depth.method == "total"
            totals = self.matrix.location_totals()[self.locations.rows] if is_total else depth
            deviance = partial(deviance_residuals, family="binomial" if is_total else "poisson")
            return [(part, partial(deviance, totals=totals[part])) for part in parts]
        if self.transform == "pearson":
            balance = self.compress and len(parts) > 1
            pearson = partial(pearson_residuals, compress=self.compress, balance=balance)
            return [(part, pearson(depth[part], covariates[part])) for part in parts]
        return [(part, anscombe(depth[part], covariates[part], self.dispersion)) for part in parts]

    def subset(self, keep: np.ndarray) -> "Expression":
        """Keep the locations that a mask marks."""
        design = replace(self.design, matrix=self.design.matrix[keep])
        return replace(self, locations=self.locations.subset(keep), design=design)

    def reading(self, columns: InMemory) -> "Expression":
        """Swap the matrix for some of its columns, and keep all that has been prepared."""
        _ = self.targets, self._transforms
        other = copy(self)
        vars(other)["matrix"] = replace(self.matrix, values=columns, columns=None, memo={})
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
        block = self.matrix.block(genes, self.targets, len(self.locations), self.dtype)
        detected, varies = np.zeros(block.shape[1]), np.zeros(block.shape[1], bool)
        for section in self.locations.sections:
            summary = summarize(block[section])
            detected += summary.nonzero
            varies |= summary.high > summary.low
        return block, self._status(genes, detected[: len(genes)], varies[: len(genes)])

    def read_sparse(self, genes: np.ndarray) -> tuple[list[SparseBlock], np.ndarray]:
        """Return each section's non-zero values as they are stored, and each gene's status."""
        block = self.matrix.sparse_block(genes, self.targets, len(self.locations))
        sections = [block.within(section) for section in self.locations.sections]
        varies = np.any([section.varies() for section in sections], axis=0)
        return sections, self._status(genes, block.nonzeros, varies)

    def _status(self, genes: np.ndarray, detected: np.ndarray, varies: np.ndarray) -> np.ndarray:
        totals, n = self.matrix.gene_totals[genes], len(self.locations)
        fewest = max(self.filters.gene_locations, self.filters.gene_share * n - 1e-9)
        reasons = {
            CONTROL: self.matrix.features.control[genes],
            OTHER_MODALITY: ~self.matrix.features.same_modality[genes],
            NOT_MEASURED: self.matrix.unmeasured[genes] & ~self.matrix.features.analysed[genes],
            NOT_FINITE: ~self.matrix.usable[genes],
            ALL_ZERO: (detected == 0) & (totals == 0),
            FILTERED: (detected == 0) | (np.abs(totals) < self.filters.gene_total),
            CONSTANT: ~varies,
            TOO_RARE: detected < fewest,
        }
        return np.select(list(reasons.values()), list(reasons), OK)
