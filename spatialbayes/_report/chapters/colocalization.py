"""The chapter on the cell types, genes and ligand–receptor pairs that lie together."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import get, pl
from ..._data.inputs.locations import read_sections
from ..._plotting.meetings import member_masks
from ..._plotting.pairs import length_text, member_names, ranked
from ..._tools.colocalization.tables import KEYS
from ..._tools.foreign_molecules import is_mostly_foreign
from ..links import see
from ..parts import FDR, Part
from ..pictures import Figure
from ..words import counted, listed, plural, replicate_noun

_NAMED, _ROWS, _CURVES, _MOST_SECTIONS, _MOST_DIFFERENCES = 4, 12, 8, 4, 4
#: Among more pairs, only the findings get curves in the files.
_MOST_IN_FILES = 1000
#: With fewer replicates on a side, only a large difference can show.
_FEW_REPLICATES = 5
_REASONS = {
    "not_expressed": "not expressed in the type",
    "spillover": "too many foreign molecules",
    "too_rare": "too few molecules",
    "same_member": "the same on both sides",
}


def _replicates(part: Part) -> str:
    return plural(replicate_noun(part.result["params"]))


def _members(part: Part, row: pd.Series) -> list[str]:
    """Link a row's two members, each to its map beside the other's."""
    params, names = part.result["params"], [str(row["source"]), str(row["target"])]
    if params["members"] == "cell types":
        return [
            part.label(params["cell_type_key"], name, beside=other)
            for name, other in zip(names, names[::-1], strict=True)
        ]
    # A complex has no map, but each of its genes has.
    are_genes = params["members"] == "genes"
    units = [
        name.split("+") if are_genes and name not in part.adata.var_names else [name]
        for name in names
    ]
    texts = [
        "+".join(part.feature(unit, others[0]) for unit in ours)
        for ours, others in zip(units, units[::-1], strict=True)
    ]
    if "sender" not in row:
        return texts
    types = (part.label(params["groupby"], row[end]) for end in ("sender", "receiver"))
    return [f"{text} in {name}" for text, name in zip(texts, types, strict=True)]


def _once(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop a pair's mirror image. Ligand tables list some both ways, with the same result."""
    pairs = [(frozenset(member_names(row)), row.get("condition")) for _, row in rows.iterrows()]
    return rows[~pd.Series(pairs, dtype=object).duplicated().to_numpy()]


def _is_cohort(part: Part) -> bool:
    return bool(part.result["samples"]["replicate"].nunique() > 1)


def _add_tables(part: Part) -> pd.DataFrame:
    read = partial(get.colocalization, part.adata, key=part.key)
    pairs = part.tables[part.key] = read()
    fdr = FDR if pairs["pval"].count() > _MOST_IN_FILES else None
    part.tables[f"{part.key}_curves"] = read("curves", fdr=fdr)
    if _is_cohort(part):
        part.tables[f"{part.key}_replicates"] = read("replicates", fdr=fdr)
    if "conditions" in part.result:
        part.tables[f"{part.key}_conditions"] = read("conditions")
    return pairs


def _findings(part: Part, table: pd.DataFrame) -> pd.DataFrame:
    significant = table[table["qval"] < FDR]
    if count := is_mostly_foreign(significant).sum():
        part.limits.append(
            "Not counted, since most of a gene's molecules come from other cells: "
            f"{counted(count, 'significant pair')}."
        )
    return _once(significant[~is_mostly_foreign(significant)])


def _named(part: Part, rows: pd.DataFrame) -> str:
    """List the first pairs, each with the replicates that bear it out."""
    texts = []
    for _, row in rows[:_NAMED].iterrows():
        text = (" with " if row["effect"] > 0 else " from ").join(_members(part, row))
        if "condition" in row:  # the curves of two conditions may cross, so the ring matters
            reach = length_text(row["radius"], part.result["params"])
            text += f" (at {reach}, among {row['n_compared']} {_replicates(part)})"
        elif _is_cohort(part):
            text += (
                f" (in {row['n_same_sign']} of {row['n_compared']} {_replicates(part)}, clearly "
                f"in {row['n_replicates']})"
            )
        texts.append(text)
    return "; ".join(texts) + f"; and {len(rows) - len(texts):,} more" * (len(rows) > len(texts))


def _by_direction(part: Part, rows: pd.DataFrame, nearer: str, further: str) -> Iterator[str]:
    for words, sign in (nearer, 1), (further, -1):
        if len(chosen := rows[sign * rows["effect"] > 0]):
            yield f"{words}: {_named(part, chosen)}."


def _coverage(part: Part, pairs: pd.DataFrame) -> Iterator[str]:
    """Say what a pair does not mean, and what the study could test."""
    yield (
        "Nearness is not signalling: a pair may share a niche, or avoid a third, and never act on "
        "each other."
    )
    if part.result["params"]["members"] == "cell types":
        yield "If one type forms dense clusters, the others seem to avoid it."
    if "closure" in part.result["params"].get("guesses", {}):
        yield (
            "Proportions add up to one, so most pairs exclude each other. A pair is together if it "
            "does so less than that sum explains."
        )
    elif part.result["params"]["members"] == "scores":
        yield "Two scores that share genes lie together by that alone."
    if _is_cohort(part):
        yield (
            f"A pair is counted among the {_replicates(part)} that have enough of both members; "
            "“clearly” means by their own interval."
        )
    else:
        yield "With one replicate, it may not hold in other patients or animals."
    if "sender" in pairs:
        yield "Two genes lie together wherever the two types that have them do."
    if len(covariates := part.result["params"].get("covariates", ())):
        yield f"It is adjusted for {listed(covariates)}."
    if len(reasons := pairs["status"][pairs["status"] != "ok"].astype(str).value_counts()):
        texts = (
            f"{count:,} ({_REASONS.get(reason, reason.replace('_', ' '))})"
            for reason, count in reasons.items()
        )
        yield f"These pairs have no test, which does not mean no effect: {listed(texts)}."


def _columns(part: Part) -> str:
    level = 100 * part.result["params"]["level"]
    return f"Each is at the radius with most evidence, with the {level:g}% interval of its effect."


def _excerpt(part: Part, rows: pd.DataFrame) -> pd.DataFrame:
    params, names = part.result["params"], [_members(part, row) for _, row in rows.iterrows()]
    headings = ["Ligand", "Receptor"] if params.get("ligand_receptor") else ["Pair", "With"]
    table = pd.DataFrame(names, rows.index, headings)
    if "condition" in rows:
        table["In"] = rows["condition"]
    table["Radius"] = [length_text(radius, params).split()[0] for radius in rows["radius"]]
    table = table.rename(columns={"Radius": "Radius (µm)"} if "micrometres" in params else {})
    table["Effect" + " (log₂)" * (params["scale"] == "log2")] = rows["effect"]
    table[["From", "To", "q"]] = rows[["lower", "upper", "qval"]]
    if _is_cohort(part) and "condition" not in rows:
        counts = rows["n_same_sign"].astype(str) + " of " + rows["n_compared"].astype(str)
        table[f"{_replicates(part).capitalize()} alike"] = counts
    return table


def _show(part: Part, plot: Callable[..., Any], name: str, caption: str, **options: Any) -> None:
    draw = partial(plot, part.adata, key=part.key, **options)
    part.figures.append(Figure(f"{part.key}{name}", caption, draw))


def _pair(row: pd.Series) -> list[str]:
    return list(row.filter(KEYS))


def _leading(significant: pd.DataFrame, count: int) -> pd.DataFrame:
    """Take the nearer and the further in turn, since exclusion often has the smaller p-values."""
    turns = significant.groupby(significant["effect"] < 0).cumcount()
    chosen = np.sort(np.argsort(turns.to_numpy(), kind="stable")[:count])
    return significant.iloc[chosen].sort_values("effect", key=lambda e: e < 0, kind="stable")


def _show_pairs(part: Part, significant: pd.DataFrame) -> None:
    params, table = part.result["params"], part.result["table"]
    lead = (
        "The most significant pairs" if len(significant) else "The closest pairs, none significant"
    )
    if "sender" in table:
        caption = f"{lead}, by the type that has the first gene and the type that has the second."
        _show(part, pl.colocalization_dotplot, "_dotplot", caption)
        caption = "How many pairs of genes lie nearer than chance, by sender and receiver."
        _show(part, pl.colocalization, "", caption)
    elif params.get("ligand_receptor"):
        _show(part, pl.colocalization_dotplot, "_dotplot", f"{lead}, each at its best radius.")
    else:
        caption = "Red is nearer than chance, and blue further apart, at each pair's best radius."
        _show(part, pl.colocalization, "", caption)
    lines = f" Thin lines are the {_replicates(part)}." * _is_cohort(part)
    caption = f"{lead}, over distance.{lines}"
    pairs = [_pair(row) for _, row in _leading(significant, _CURVES).iterrows()]
    _show(part, pl.colocalization_curves, "_curves", caption, pairs=pairs or None, n_pairs=4)


def _show_map(part: Part, row: pd.Series) -> None:
    """Map a pair, in the sections that have most of its scarcer member."""
    codes, names = read_sections(part.adata, part.result["params"].get("library_key"))
    caption, sections = f"Where {' meets '.join(member_names(row))}.", None
    if len(names) > _MOST_SECTIONS:
        masks = member_masks(part.adata, part.result, row)
        counts = [np.bincount(codes[mask & (codes >= 0)], minlength=len(names)) for mask in masks]
        order = np.argsort(-np.minimum(*counts), kind="stable")
        sections = [names[index] for index in order[:_MOST_SECTIONS]]
        caption += f" These {len(sections)} of the {len(names)} sections have most of both."
    if part.result["params"]["members"] != "cell types":
        caption += " Each is drawn where it is high."
    _show(part, pl.colocalization_map, "_map", caption, pair=_pair(row), sections=sections)


def _compare_conditions(part: Part) -> None:
    table, params = part.tables[f"{part.key}_conditions"], part.result["params"]
    if not table["pval"].count():
        part.points.append(f"Too few {_replicates(part)} have a pair to compare the conditions.")
        return
    significant, reference = _findings(part, table), params.get("condition_reference")
    sizes = part.result["samples"]["condition"].value_counts()
    if reference is not None and sizes.min() < _FEW_REPLICATES:
        part.limits.append(
            f"With only {sizes.min()} {_replicates(part)} in a condition, just a large "
            "difference between the conditions can show."
        )
    if significant.empty:
        part.points.append(
            f"No pair's nearness clearly differs with {params['condition_key']}. That is not "
            "evidence of no difference."
        )
        return
    for name, rows in significant.groupby("condition", observed=True):
        where = f"as {name} rises" if reference is None else f"in {name} than in {reference}"
        texts = _by_direction(part, rows, f"Nearer {where}", f"Further apart {where}")
        part.points += [text + see(f"{part.key}_conditions") for text in texts]
    rows = _excerpt(part, _leading(significant.reset_index(drop=True), _ROWS))
    part.tabulate(f"The leading differences. {_columns(part)}", rows, f"{part.key}_conditions")
    caption = "The pairs that differ most significantly between the conditions."
    count = min(len(significant), _MOST_DIFFERENCES)
    _show(part, pl.colocalization_curves, "_conditions", caption, table="conditions", n_pairs=count)


def colocalization(part: Part) -> None:
    """Name what lies together and apart, and in how many replicates."""
    params, pairs = part.result["params"], _add_tables(part)
    part.limits += _coverage(part, pairs)
    subject = "ligands and receptors" if params.get("ligand_receptor") else params["members"]
    subject += ", by sending and receiving type" * ("sender" in pairs)
    part.title = f"Co-localisation of {subject}"
    if n_tested := pairs["pval"].count():
        significant = _findings(part, pairs)
        nearer = significant[significant["effect"] > 0]
        part.finding = (
            f"Of {counted(n_tested, 'tested pair')} of {subject}, {len(nearer):,} "
            f"{'lies' if len(nearer) == 1 else 'lie'} nearer than chance and "
            f"{len(significant) - len(nearer):,} further apart."
        )
        part.points += _by_direction(part, significant, "Together", "Apart")
        rows, caption = _leading(significant, _ROWS), "The leading pairs, nearer and then further."
        if significant.empty:
            rows = ranked(pairs[pairs["pval"].notna()])[:_NAMED]
            caption = "The closest pairs, none significant."
        part.tabulate(f"{caption} {_columns(part)}", _excerpt(part, rows))
        _show_pairs(part, significant)
        if len(nearer):
            _show_map(part, ranked(nearer).iloc[0])
    else:
        part.finding = f"Nothing can be concluded: no pair of {subject} could be tested."
    if coverage := params.get("guesses", {}).get("coverage"):
        part.finding += f" {coverage}"
    if "conditions" in part.result:
        _compare_conditions(part)
    if params.get("ligand_receptor"):  # which every reader would take for signals
        part.points.append("Nearness shows that a signal is possible, and not that there is one.")
