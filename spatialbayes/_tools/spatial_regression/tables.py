"""The answers as they are stored: a row for each cell type, contrast and gene."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.inputs.expression import OK, STATUSES
from ..._stats.pvalues import adjust_pvalues
from ...models.spatial_regression import central_range, curve_basis
from ..foreign_molecules import UNTESTABLE, donor_column
from ..population import Inferred
from .contrasts import Answer
from .scan import Scan
from .term import Term

_CURVE_POINTS, _POINTS_A_STRETCH = 50, 6


def _categorical(names: Any, codes: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


@dataclass(frozen=True)
class Tables:
    """Turns the answers of each cell type and level, or None where there is none, into entries."""

    answers: dict[tuple[int, int], Answer | None]
    scan: Scan
    term: Term
    types: list[str]
    #: The genes that get rows, and their positions among those that were scanned.
    genes: pd.Index
    shown: np.ndarray
    #: From the model's scale to that of the effects.
    unit: float
    level: float
    is_counts: bool

    def _stack(self, field: Any) -> np.ndarray:
        """Join an array of each answer, whose last axis is the genes."""
        arrays = [
            None if a is None else np.asarray(field(a))[..., self.shown]
            for a in self.answers.values()
        ]
        blank = np.full(next(a for a in arrays if a is not None).shape, np.nan)
        return np.concatenate([blank if a is None else a for a in arrays], axis=-1)

    def _by_type(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [values[min(kind, len(values) - 1), self.shown] for kind, _ in self.answers]
        )

    def _rows(self, inferred: Inferred, interval: tuple[np.ndarray, np.ndarray]) -> pd.DataFrame:
        kinds, levels = np.repeat(np.array(list(self.answers)), len(self.shown), axis=0).T
        positions = np.resize(np.arange(len(self.shown)), len(kinds))
        gene_status, shares = (
            self.scan.status[self.shown][positions],
            self._by_type(self.scan.spillover),
        )
        reasons = {
            "spillover": shares > UNTESTABLE,
            "ok": np.isfinite(inferred.log_pvalues),
            "too_few_replicates": self._stack(lambda answer: answer.counts["n_compared"]) > 0,
            "failed": self._stack(lambda answer: answer.has_failed) > 0,
            "too_few_locations": np.isnan(self._stack(lambda answer: answer.has_failed)),
        }
        status = np.select(
            list(reasons.values()), list(reasons), "too_rare" if self.is_counts else "constant"
        )
        status = np.where(gene_status == OK, status, np.array(STATUSES)[gene_status])
        unit = np.where(status == "spillover", np.nan, self.unit)
        logs = np.where(status == "ok", inferred.log_pvalues, np.nan)
        columns = {
            "gene": _categorical(self.genes, positions),
            "level": _categorical(self.term.levels, levels),
            "cell_type": _categorical(self.types, kinds),
            "effect": unit * inferred.effects,
            "lower": unit * interval[0],
            "upper": unit * interval[1],
            "pval": np.exp(logs),
            "qval": adjust_pvalues(np.exp(logs)),
            "status": pd.Categorical(status.astype(object)),
            "log10_pval": logs / np.log(10),
            "se": unit * inferred.errors,
            "df": inferred.df,
        }
        if np.isfinite(shares).any():
            donors = donor_column(self._by_type(self.scan.donors), shares, self.types)
            columns |= {"spillover": shares, "donor": donors}
        return pd.DataFrame(columns)

    def effects(self) -> pd.DataFrame:
        """Return the population's effects."""
        inferred = Inferred(*self._stack(lambda answer: answer.effect))
        is_line = self.term.knots is None
        interval = inferred.agreeing_interval(self.level) if is_line else inferred.interval()
        names = "n_replicates", "n_same_sign", "n_compared"
        counts = np.nan_to_num(self._stack(lambda answer: [answer.counts[k] for k in names]))
        table = self._rows(inferred, interval)
        if self.term.has_regions:
            is_given = table["effect"].notna()
            plain = self.unit * self._stack(lambda answer: answer.plain_effects)
            codes = np.where(is_given, self._stack(lambda answer: answer.is_plain), -1).astype(int)
            table["mean_effect"] = np.where(is_given, plain, np.nan)
            table["estimator"] = _categorical(["border", "means"], codes)
        return table.assign(**dict(zip(names, counts.astype(int), strict=True)))

    def means(self, groups: pd.DataFrame, sizes: np.ndarray) -> np.ndarray:
        """Return each group's rates, cleared of changes in the total as the effects are."""
        shifts = np.zeros(len(groups))
        for (kind, level), answer in self.answers.items():
            chosen = (groups["kind"] == kind) & self.term.has(level, groups["value"].to_numpy())
            if answer is not None and chosen.any():
                columns = self.term.columns(groups["value"][chosen].to_numpy())
                columns -= columns.mean(axis=0) * (self.term.labels is None)
                shifts[chosen] += np.sum(
                    columns * answer.common_shifts[groups["sample"][chosen]], 1
                )
        return (self.scan.sums[:, self.shown] / (sizes * np.exp(shifts))[:, None]).astype(
            np.float32
        )

    def replicates(self) -> np.ndarray:
        """Return each replicate's own effect, its margin and its p-value: (n, 3, n_rows)."""
        each = Inferred(*self._stack(lambda answer: answer.replicates))
        parts = self.unit * each.effects, self.unit * each.margins, each.log_pvalues / np.log(10)
        return np.stack(parts, axis=1).astype(np.float32)

    def conditions(
        self, names: list[str], samples: pd.DataFrame, reference: str | None
    ) -> pd.DataFrame:
        """Return the differences, with the plain means of the samples on either side."""
        values, tables = pd.DataFrame(self.unit * self._stack(lambda answer: answer.samples)), []
        sides, stacked = (
            samples["condition"].astype(str).to_numpy(),
            self._stack(lambda a: a.differences),
        )
        for index, name in enumerate(names):
            inferred = Inferred(*stacked[index])
            table = self._rows(inferred, inferred.interval())
            table.insert(3, "condition", _categorical(names, np.full(len(table), index)))
            if reference is not None:
                table["in_condition"] = values[sides == name].mean()
                table["in_reference"] = values[sides == reference].mean()
            tables.append(table.assign(n_compared=values.count()))
        return pd.concat(tables, ignore_index=True).astype({"status": "category"})

    def curves(self, values: np.ndarray, kinds: np.ndarray) -> dict[str, np.ndarray]:
        """Return what gives each row's curve and its band, from the locations' terms and types."""
        knots, known = self.term.knots, np.isfinite(values)
        assert knots is not None
        counts = np.maximum(np.diff(knots) / np.ptp(knots) * _CURVE_POINTS, _POINTS_A_STRETCH)
        grid = np.unique(np.hstack([*map(np.linspace, knots, knots[1:], counts.astype(int) + 1)]))
        centers = np.zeros((len(self.types), len(knots)))
        is_covered = np.zeros((len(self.types), len(grid)), bool)
        for kind in np.unique(kinds[known & (kinds >= 0)]):
            of_type = values[known & (kinds == kind)]
            low, high = central_range(of_type)
            centers[kind] = curve_basis(of_type, knots).mean(axis=0)
            is_covered[kind] = (low <= grid) & (grid <= high) | (len(self.types) == 1)
            is_covered[kind, np.abs(grid - np.median(of_type)).argmin()] = True
        covariances = self._stack(lambda answer: answer.covariances.T).T
        return {
            "grid": grid,
            "basis": curve_basis(grid, knots),
            "centers": centers,
            "is_covered": is_covered,
            "coefficients": (self.unit * self._stack(lambda a: a.coefficients.T).T).astype("f4"),
            "margins": (self.unit**2 * covariances).astype(np.float32),
        }
