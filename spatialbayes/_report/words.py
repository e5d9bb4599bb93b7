"""Numbers and names, as they stand in a sentence."""

from collections.abc import Iterable

import pandas as pd


def counted(number: int, noun: str) -> str:
    """Write "1 gene" or "2,000 genes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[object], most: int = 6) -> str:
    """Write "a, b and c", or "a, b and 7 more"."""
    texts = list(map(str, names))
    if len(texts) > most:
        texts = [*texts[:most], f"{len(texts) - most:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def leading(names: pd.Series, groups: pd.Series, count: int = 8) -> pd.Series:
    """Join the first names of each group."""
    by_group = names.astype(str).groupby(groups, observed=True)
    return by_group.agg(lambda group: ", ".join(group.iloc[:count]))


def percent(share: float) -> str:
    """Write a share, without rounding a small one to nothing."""
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
