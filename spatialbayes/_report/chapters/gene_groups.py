"""The chapters on patterns, modules, and the gene sets that they hold."""

import numpy as np
import pandas as pd

from ... import get, pl
from ..._data.inputs.obs import stored_entry
from ..._plotting.maps import Map, color_scale, signed_map
from ..._plotting.style import plain
from ..maps import in_clearest_sections
from ..parts import FDR, Part
from ..words import counted, leading, listed

#: Groups of genes are sound if halves of the tissue reach this adjusted Rand index.
_LEAST_AGREEMENT = 0.3
#: Below this probability, up to half of the genes change their group in a second section.
_SURE = 0.7
_NAMED_GROUPS, _MOST_MAPS = 6, 12
_PATTERNS = "expression_patterns"
_GROUPINGS = {
    _PATTERNS: "patterns",
    "gene_modules": "modules",
    "spatially_variable": "spatial genes",
}


def _describe(part: Part, table: pd.DataFrame, noun: str) -> None:
    """Count and name the groups, and say how far they hold."""
    codes = part.adata.var[part.key].cat.codes
    part.gene_columns[noun.capitalize()] = codes.where(codes >= 0)
    firsts = table.groupby(noun, observed=True)["gene"].first()
    n_genes = part.result.get("n_genes", len(table))
    who = f"{len(table):,} of " * (len(table) < n_genes) + counted(n_genes, "gene")
    part.finding = f"{who} fall into {counted(len(firsts), noun)}"
    part.finding += f", led by {listed(firsts, _MOST_MAPS)}." if len(firsts) else "."
    if "agreement" not in part.result or len(firsts) < 2:
        return
    agreement = part.result["agreement"]
    text = f"Halves of the tissue agree to {agreement:.2f}, where 0 is chance and 1 in full."
    if agreement < _LEAST_AGREEMENT:
        part.doubts.append(f"These groups are too weak to rely on. {text}")
        return
    part.aside = text
    probability = table["probability"].groupby(table[noun], observed=True).median()
    if len(loose := firsts[probability < _SURE]):
        part.doubts.append(
            f"In the {noun}{'s' * (len(loose) > 1)} of {listed(loose)}, many genes change their "
            "group between halves of the tissue."
        )


def patterns(part: Part) -> None:
    """Name the most typical genes of each pattern."""
    table = part.add_gene_table(get.expression_patterns(part.adata, key=part.key))
    _describe(part, table, "pattern")
    part.finding += " The genes of a pattern are high in the same places."
    columns = {
        "Genes": table["pattern"].value_counts(),
        "Most typical": leading(table["gene"], table["pattern"]),
    }
    part.excerpt = pd.DataFrame(columns).sort_index().rename_axis("Pattern").reset_index()
    means, names = part.adata.obsm[f"X_{part.key}"].T, leading(table["gene"], table["pattern"], 3)
    shown = range(min(len(means), 2 * _MOST_MAPS))
    caption = "The genes of a pattern are high where it is red."
    part.show(pl.expression_patterns, caption, patterns=shown, n_genes=0)
    in_clearest_sections(
        part,
        lambda: [
            signed_map(f"Pattern {k}", means[k], "", plain(names.get(str(k), ""))) for k in shown
        ],
    )


def _repeats_the_patterns(part: Part) -> bool:
    """Say whether nearly all genes that have both are grouped alike, as is usual in real tissue."""
    var = part.adata.var
    both = (
        pd.crosstab(var[part.key], var[_PATTERNS]).to_numpy() if _PATTERNS in var else np.empty(0)
    )
    return bool(both.size and min(both.max(axis=k).sum() for k in (0, 1)) >= 0.9 * both.sum())


def modules(part: Part) -> None:
    """Name the most spatial genes of each module."""
    table = part.add_gene_table(get.gene_modules(part.adata, key=part.key))
    summaries = part.result["table"]
    ranking = part.adata.uns.get("spatial_de", {}).get("table", pd.DataFrame({"log10_pval": []}))
    table = table.iloc[
        np.argsort(ranking["log10_pval"].reindex(table["gene"]).to_numpy(), kind="stable")
    ]
    _describe(part, table, "module")
    # Patterns are the easier to read, and modules seldom add to them.
    part.is_headline = not stored_entry(part.adata, _PATTERNS, "tool")
    is_repeat = not part.is_headline and _repeats_the_patterns(part)
    part.finding += " They are much the same as the patterns." * is_repeat
    if flat := list(summaries.index[~summaries["spatial"]]):
        part.finding += (
            f" The genes of module{'s' * (len(flat) > 1)} {listed(flat)} show little or no "
            "spatial structure."
        )
    columns = {
        "Genes": summaries["n_genes"],
        "Examples": leading(table["gene"], table["module"].astype(str)),
    }
    part.excerpt = pd.DataFrame(columns).rename_axis("Module").reset_index()
    caption = (
        "The genes of a module vary in the same regions. These are not maps of expression: in "
        "bright places, a module's genes go most with the rest of the tissue."
    )
    shown = range(min(len(summaries), 4 if is_repeat else _MOST_MAPS))
    caption += f" These are the first {len(shown)}." * (len(shown) < len(summaries))
    part.show(pl.gene_modules, caption, modules=shown)
    maps = part.adata.obsm[f"{part.key}_connectivity"].T
    in_clearest_sections(
        part, lambda: [Map(f"Module {k}", maps[k], color_scale(maps[k], "magma")) for k in shown]
    )


def enrichment(part: Part) -> None:
    """Name the leading gene set of each group."""
    table = part.tables[part.key] = get.enrichment(part.adata, key=part.key)
    significant, groups = table[table["qval"] < FDR], part.result["params"].get("groupby", "groups")
    part.finding = (
        f"Enriched among the {_GROUPINGS.get(groups, f'groups of {groups}')}: "
        f"{counted(significant['gene_set'].nunique(), 'gene set')}."
    )
    by_group = significant.groupby("group", observed=True)
    part.points = [
        f"{row.gene_set}, with {counted(row.overlap, 'gene')}"
        + (f" in group {row.group}." if row.group != groups else ".")
        for row in by_group.head(1).head(_NAMED_GROUPS).itertuples()
    ]
    columns = {
        "group": "Group",
        "gene_set": "Gene set",
        "overlap": "Shared genes",
        "fold_enrichment": "Fold",
        "qval": "q",
    }
    part.excerpt = by_group.head(3)[list(columns)].rename(columns=columns)
    part.show(pl.enrichment, "Ringed dots are significant.")
