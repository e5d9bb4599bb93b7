"""A regression's significant rows, in sentences and as a short table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._plotting.bars import round_length
from ..._plotting.terms import central_curves
from ..._tools.foreign_molecules import foreign_text
from ..links import link
from ..parts import FDR, Part
from ..words import counted, listed, plural, replicate_noun

_NAMED, _MOST_LEVELS, _MOST_CONDITIONS = 5, 6, 3
#: A curve peaks or dips on the way if both its ends are this share of its amplitude from there,
#: and outside its band.
_TURN = 0.5


def _agreement(row: pd.Series) -> str:
    """Count the replicates. They judge a curve's mean slope, which says nothing of a turn."""
    is_known = row["n_compared"] > 1 and row["course"] in ("Rising", "Falling", "higher", "lower")
    return f"{row['n_replicates']} of {row['n_compared']}" if is_known else ""


@dataclass(frozen=True)
class Wording:
    """The words for one result, whose `term` is in `unit`."""

    part: Part
    term: str
    unit: str

    @property
    def params(self) -> dict[str, Any]:
        """The stored settings."""
        return self.part.result["params"]

    @property
    def step(self) -> float:
        """A round stretch of a number to state slopes for, since one unit may be tiny."""
        span = np.ptp(self.part.result["groups"]["value"].to_numpy())
        return 1 if "reference" in self.params or not span else round_length(span / 2)

    @property
    def per_step(self) -> str:
        """That stretch in words."""
        unit = self.unit or "units"
        return f"per {self.step:g} {unit.removesuffix('s') if self.step == 1 else unit}"

    @property
    def linked_term(self) -> str:
        """The term, which leads to its map."""
        column, kind = self.params["term"], "label" if "reference" in self.params else "score"
        return link(self.term, kind, column, column) if column in self.part.adata.obs else self.term

    def _level(self, name: object) -> str:
        return self.part.label(self.params["term"], name)

    def size(self, effect: float) -> str:
        """Write an effect as a factor, or as a difference."""
        return f"× {2**effect:.3g}" if self.params["scale"] == "log2" else f"{effect:+.2g}"

    def finding(self, significant: pd.DataFrame, effects: pd.DataFrame) -> str:
        """Count what changes."""
        count, tested = significant["gene"].nunique(), effects.dropna(subset="pval")
        verb = f"change{'s' * (count < 2)} with {self.linked_term}"
        if "reference" in self.params:
            verb = f"differ{'s' * (count < 2)} between {self._level(self.params['reference'])} "
            verb += f"and another label of {self.linked_term}"
        within = " within a cell type" * ("cell_type_key" in self.params)
        noun = "share" if self.params.get("are_shares") else self.part.noun
        n_replicates = tested["n_compared"].max()
        across = f", across {counted(n_replicates, replicate_noun(self.params))}"
        return (
            f"Of {counted(tested['gene'].nunique(), noun)} tested, "
            f"{f'{count:,}' if count else 'none clearly'} {verb}{within}"
            f"{across * int(n_replicates > 1)}, at a false discovery rate of {FDR:.0%}."
            + " That is not evidence of no change."
            * (not count)
        )

    def _with_courses(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Say of each row which way it goes, and of a curve also how far, and where it peaks."""
        rises = (rows["effect"] > 0).to_numpy()
        if "reference" in self.params:
            return rows.assign(course=np.where(rises, "higher", "lower"))
        if "curves" not in self.part.result or rows.empty:
            return rows.assign(course=np.where(rises, "Rising", "Falling"))
        points, bands = central_curves(self.part.adata, self.part.result, rows)
        peak = points[np.nanargmax(bands[0], axis=1)]
        # Each row's ends are those of its own cell type.
        fits, lower, upper = (pd.DataFrame(b).ffill(axis=1).bfill(axis=1).to_numpy() for b in bands)
        ends, amplitudes = [0, -1], np.ptp(fits, axis=1)

        def peaks(fits: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            is_large = fits.max(axis=1) - fits[:, ends].max(axis=1) > _TURN * amplitudes
            return is_large & (lower.max(axis=1) > upper[:, ends].max(axis=1))

        courses = {
            "Rising and then falling": peaks(fits, lower, upper),
            "Falling and then rising": peaks(-fits, -upper, -lower),
            "Rising": rises & (fits[:, -1] > fits[:, 0]),
            "Falling": ~rises & (fits[:, -1] < fits[:, 0]),
        }
        course = np.select(list(courses.values()), list(courses), "Varying")
        return rows.assign(course=course, amplitude=amplitudes, peak=peak)

    def _name(self, row: pd.Series, *notes: str) -> str:
        column = self.params.get("cell_type_key")
        place = "" if column is None else f" in {self.part.label(column, row['cell_type'])}"
        note = "; ".join(filter(None, [*notes, foreign_text(row)]))
        return f"{self.part.feature(row['gene'])}{place}{f' ({note})' * bool(note)}"

    def _names(self, rows: pd.DataFrame, most: int) -> str:
        names = [self._name(row, _agreement(row)) for _, row in rows.head(most).iterrows()]
        return listed([*names, *[f"{len(rows) - most:,} more"] * (len(rows) > most)])

    def changes(self, significant: pd.DataFrame) -> Iterator[str]:
        """Name the leading rows of each course, or of each label."""
        rows = self._with_courses(significant)
        if "reference" in self.params:
            levels = list(rows.groupby("level", observed=True, sort=False))
            for level, members in levels[:_MOST_LEVELS]:
                sides = (
                    f"{way}: {self._names(side, 3)}" for way, side in members.groupby("course")
                )
                place = f"In {self._level(level)} against {self.params['reference']}"
                yield f"{place}, {'; '.join(sides)}."
            if others := [self._level(level) for level, _ in levels[_MOST_LEVELS:]]:
                yield f"There are also differences in {listed(others)}."
        else:
            for course, members in rows.groupby("course", sort=False):
                yield f"{course} with {self.term}: {self._names(members, _NAMED)}."
        if any(_agreement(row) for _, row in rows.drop_duplicates("course").iterrows()):
            replicates = plural(replicate_noun(self.params))
            yield f"In brackets: the {replicates} that show it clearly, each on its own."

    def differences(self, significant: pd.DataFrame) -> Iterator[str]:
        """Name the leading rows whose effect differs between conditions."""
        reference, is_labels = self.params.get("condition_reference"), "reference" in self.params
        groups = list(significant.groupby("condition", observed=True, sort=False))
        for condition, rows in groups[:_MOST_CONDITIONS]:
            names = []
            for _, row in rows.head(_NAMED).iterrows():
                note = f"in {row['level']}" * is_labels
                if reference is not None and "curves" not in self.part.result:
                    one, other = (
                        self.size(self.step * row[f"in_{side}"])
                        for side in ("condition", "reference")
                    )
                    note = f"{one} against {other} {note or self.per_step}"
                names.append(self._name(row, note))
            more = [f"{len(rows) - _NAMED:,} more"] * (len(rows) > _NAMED)
            where = f"in {condition} from {reference}"
            where = f"with {self.params['condition_key']}" if reference is None else where
            yield f"The change differs {where} for {listed([*names, *more])}."

    def table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return some rows as the page shows them."""
        rows = self._with_courses(rows)
        columns = {self.part.noun.capitalize(): [self._name(row) for _, row in rows.iterrows()]}
        if "curves" in self.part.result:
            columns["Course"] = list(rows["course"])
            columns["Highest against lowest"] = list(map(self.size, rows["amplitude"]))
            columns[f"Peak{f' ({self.unit})' * bool(self.unit)}"] = list(
                rows["peak"].map("{:.4g}".format)
            )
        else:
            title = f"Change {self.per_step}"
            if "reference" in self.params:
                columns["In"] = list(map(self._level, rows["level"]))
                title = f"Against {self.params['reference']}"
            sizes = (self.step * rows[["effect", "lower", "upper"]]).map(self.size).to_numpy()
            columns[title] = list(sizes[:, 0])
            interval = f"{100 * self.params['level']:g}% interval"
            columns[interval] = [f"{lower} to {upper}" for _, lower, upper in sizes]
        if (rows["n_compared"] > 1).any():
            columns["Clear in"] = [_agreement(row) or "not judged" for _, row in rows.iterrows()]
        return pd.DataFrame(columns | {"q": list(rows["qval"])})
