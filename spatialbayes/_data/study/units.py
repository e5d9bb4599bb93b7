"""Which columns name the sections and the replicates, where the user has not said.

Structure decides. A column's name only chooses among readings that the structure leaves open.
"""

import re

import numpy as np
from anndata import AnnData

from ..._runtime.messages import quote
from ..inputs.locations import SECTIONS
from ..inputs.obs import on_tissue, stored_entry
from ..inputs.spatialdata import region_column
from .guesses import Guesses
from .structure import crossed, is_contiguous, is_nested, members, mostly_grouped, n_levels

#: The names under which people keep the section of each location.
SECTION_COLUMNS = ("library_id", "section", "sample", "sample_id", "slice")
_SUFFIX = r"[\W_]?(id|name|no)"
#: Patients who are in several conditions cross those just as batches or sexes do.
INDIVIDUAL = re.compile(
    rf"(?i)(patient|donor|subject|individual|animal|mouse)({_SUFFIX})?|case{_SUFFIX}"
)
_NUMBERED_REPLICATE = re.compile(rf"(?i)replicate({_SUFFIX})?")
_BATCH = re.compile(rf"(?i)(.*[\W_])?(batch|run|lane|chip|plate)({_SUFFIX})?")


def declared_sections(adata: AnnData) -> str | None:
    """Return the column of sections that a reader has recorded, which every tool heeds."""
    column = stored_entry(adata, SECTIONS, "library_key") or region_column(adata)
    return column if column in adata.obs else None


def section_column(adata: AnnData) -> str | None:
    """Return the column that evidently names the sections, unless the tools know it already."""
    if stored_entry(adata, SECTIONS, "library_key") in adata.obs:
        return None
    obs = adata.obs[adata.obs.columns.intersection(SECTION_COLUMNS)][on_tissue(adata)]
    usable = (name for name in SECTION_COLUMNS if name in obs and obs[name].notna().all())
    return next((name for name in usable if 1 < obs[name].nunique() <= len(obs) / 6), None)


def _could_be_replicates(codes: np.ndarray, conditions: np.ndarray, *, is_slope: bool) -> bool:
    """Say whether each label lies in one condition, and each condition has several."""
    several = is_slope or members(conditions, codes).min() > 1
    return bool(codes.min() >= 0 and is_nested(codes, conditions) and several)


def _individuals(columns: dict[str, np.ndarray], conditions: np.ndarray) -> str | None:
    named = [name for name in columns if INDIVIDUAL.fullmatch(str(name))]
    return min(named, key=lambda name: not is_nested(columns[name], conditions), default=None)


def replicates_without_sections(
    columns: dict[str, np.ndarray], conditions: np.ndarray, *, is_slope: bool
) -> tuple[str, Guesses]:
    """Return the column of individuals, or ask for it: cell types may nest in conditions too."""
    numbered = (name for name in columns if _NUMBERED_REPLICATE.fullmatch(str(name)))
    if name := _individuals(columns, conditions) or next(numbered, None):
        return name, _taken(name, columns[name], None)
    likely = [
        name
        for name in sorted(columns, key=lambda name: n_levels(columns[name]))
        if _could_be_replicates(columns[name], conditions, is_slope=is_slope)
    ]
    choice = f"Groups within the conditions: {quote(likely)}" if likely else ""
    raise ValueError(
        "Nothing says which locations belong to one patient or animal, and cells are no "
        f"replicates. Name that column in `replicate_key={repr(likely[0]) if likely else ''}`, or "
        f"the sections in `library_key=`. {choice or f'Columns: {quote(columns, 12)}'}."
    )


def replicates_of_sections(
    columns: dict[str, np.ndarray],
    conditions: np.ndarray,
    library_key: str,
    sections: np.ndarray,
    *,
    is_slope: bool,
) -> tuple[str, Guesses]:
    """Return the column that joins sections into replicates, which may be that of the sections."""
    alone = f"Each section of `obs[{library_key!r}]` counts as an independent replicate"
    if name := _individuals(columns, conditions):
        if is_nested(sections, columns[name]) and is_nested(columns[name], sections):
            return library_key, {"replicates": f"{alone}, since each has its own {name!r}."}
        return name, _taken(name, columns[name], library_key)
    parts = crossed(sections, conditions)
    joining = {
        name: codes
        for name, codes in columns.items()
        if (is_nested(parts, codes) or is_contiguous(codes)) and not is_nested(codes, sections)
    }
    nested = [
        name
        for name, codes in joining.items()
        if _could_be_replicates(codes, conditions, is_slope=is_slope)
        and mostly_grouped(members(codes, sections))
        and not _BATCH.fullmatch(str(name))
    ]
    # The finest: batches and traits group patients in their turn, and then get a warning.
    name = max(nested, key=lambda name: n_levels(joining[name]), default=None)
    for numbered in filter(lambda name: _NUMBERED_REPLICATE.fullmatch(str(name)), joining):
        if not is_nested(crossed(joining[numbered], conditions), sections):
            name = name or numbered
    if name:
        return name, _taken(name, joining[name], library_key)
    text = f"{alone}. If several come from one patient or animal, the p-values are too small"
    if crossing := [name for name, codes in joining.items() if not is_nested(codes, conditions)]:
        crossing.sort(key=lambda name: -n_levels(joining[name]))
        return library_key, {
            "unit": f"{text}. Sections share values of {quote(crossing)}: if one of those names "
            f"the patients, pass it, as in `replicate_key={crossing[0]!r}`; if none does, pass "
            f"`replicate_key={library_key!r}`."
        }
    return library_key, {"replicates": f"{text}: name those in `replicate_key=`."}


def _taken(name: str, codes: np.ndarray, library_key: str | None) -> Guesses:
    sections = f", and `replicate_key={library_key!r}` counts each section" * bool(library_key)
    return {
        "unit": f"The {n_levels(codes)} values of `obs[{name!r}]` are taken as the patients or "
        "animals, since counting their sections or cells would make the p-values too small. "
        f"`replicate_key={name!r}` confirms that{sections}."
    }
