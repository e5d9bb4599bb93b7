"""What else could explain a difference between conditions, judged from a row for each section."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._runtime.messages import quote
from .guesses import Guesses
from .labels import could_be_codes, is_number, plain_spelling
from .structure import crossed, is_nested, members, mostly_grouped, n_levels
from .units import INDIVIDUAL

#: Fields of view meet within this many spacings of cells, and overlap by at most this share.
_LARGEST_GAP, _LARGEST_OVERLAP = 2, 0.15


def _separates(codes: np.ndarray, conditions: np.ndarray) -> bool:
    """Say whether some conditions share no label with the others, so that none can be compared."""
    table = pd.crosstab(codes, conditions).to_numpy()
    return connected_components(table.T @ table)[0] > 1


def _is_synonym(column: pd.Series, condition: pd.Series, condition_key: str) -> bool:
    """Say whether a column that divides samples as the condition does is that, in other words."""
    name, key = plain_spelling(column.name), plain_spelling(condition_key)
    pairs = zip(map(plain_spelling, column), map(plain_spelling, condition), strict=True)
    named = name in ("condition", "group") or (
        min(len(name), len(key)) > 3 and (key in name or name in key)
    )
    return named or all(label == level for label, level in pairs)


def confounding_guesses(
    traits: pd.DataFrame, sections: pd.DataFrame, keys: Mapping[str, str | None], *, is_slope: bool
) -> Guesses:
    """Find the `traits` that group replicates within conditions, or that decide the condition."""
    nesting, deciding = [], []
    for name, column in traits.items():
        known = column.notna().to_numpy()
        column, labels = column[known], sections[known]
        codes, replicates, conditions = (
            pd.factorize(values)[0] for values in (column, labels["replicate"], labels["condition"])
        )
        # A label for each replicate or section is part of the variance between those.
        if n_levels(conditions) < 2 or is_nested(codes, replicates):
            continue
        sizes = members(codes, replicates)
        by_replicate = column[~pd.Series(crossed(codes, replicates)).duplicated().to_numpy()]
        if is_number(column) and not (could_be_codes(by_replicate) or mostly_grouped(sizes)):
            continue
        within = is_nested(codes, conditions)
        if (within and n_levels(codes) > n_levels(conditions)) or (
            INDIVIDUAL.fullmatch(str(name))
            and is_nested(replicates, codes)
            and not is_nested(crossed(codes, conditions), replicates)
        ):
            nesting.append(name)
        elif within and _is_synonym(column, labels["condition"], str(keys["condition_key"])):
            continue
        elif within or (not is_slope and _separates(codes, conditions)):
            deciding.append(name)
    guesses = {}
    if nesting:
        first = max(nesting, key=lambda name: traits[name].nunique())
        guesses["independence"] = (
            f"The replicates of `obs[{keys['replicate_key']!r}]` may not be independent: within "
            f"conditions they fall into larger groups by {quote(nesting)}. If those are patients, "
            f"litters or slides, the p-values are too small: pass `replicate_key={first!r}`. If "
            f"they are batches, the condition is confounded with `obs[{first!r}]`."
        )
    if deciding:
        others = f" and with {quote(deciding[1:])}" * (len(deciding) > 1)
        guesses["batch"] = (
            f"The condition is confounded with `obs[{deciding[0]!r}]`{others}: none of its values "
            "occurs on both sides of a comparison. Any difference may be due to it, and only "
            "further samples can tell. If it is just another name for the condition, remove it."
        )
    return guesses


def fields_guess(coords: list[np.ndarray], sections: pd.DataFrame, replicate_key: str) -> Guesses:
    """Tell if most replicates border on another of their condition, as fields of view do."""
    low, high = (np.array([end(xy[:, :2], axis=0) for xy in coords]) for end in (np.min, np.max))
    sides, bordering = high - low, np.zeros(len(coords), bool)
    if sides.shape[1] < 2:
        return {}
    gaps = _LARGEST_GAP * np.sqrt(sides.prod(axis=1) / [len(xy) for xy in coords])
    conditions, replicates = (pd.factorize(sections[key])[0] for key in ("condition", "replicate"))
    for index, gap in enumerate(gaps):
        shared = np.minimum(high, high[index]) - np.maximum(low, low[index])
        shorter = np.minimum(sides, sides[index])
        meets = (shared >= -gap) & (shared <= _LARGEST_OVERLAP * shorter)
        # Fields are of one size, and line up.
        aligned = shared >= np.maximum(sides, sides[index]) - gap
        others = (conditions == conditions[index]) & (replicates != replicates[index])
        bordering[index] = (others & (meets & aligned[:, ::-1]).any(axis=1)).any()
    if bordering.mean() <= 0.5:
        return {}
    return {
        "independence": f"The replicates of `obs[{replicate_key!r}]` may not be independent: they "
        "border on each other, as fields of view of one section do. If they are such, the "
        "p-values are too small: name the patients or animals in `replicate_key=`."
    }
