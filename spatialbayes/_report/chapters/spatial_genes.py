"""The chapters on the two tests of spatial genes."""

import pandas as pd

from ... import get, pl
from ..._data.inputs.locations import read_sections
from ..._data.inputs.scores import scores_of
from ..._plotting.maps import Map, color_scale
from ..._plotting.values import display_values
from ..._tools.spatial_de.scan import CLEAR_BELOW
from ..maps import LEAD, clearest_maps, in_clearest_sections
from ..parts import Lead, Part
from ..words import counted, listed, replicate_noun

_NAMED = 8
#: Of a cohort larger than the first, genes are denoised in the second number of sections.
_MOST_SECTIONS, _SAMPLED_SECTIONS = 18, 4
#: A significant gene is faint if less of its variance than this is spatial.
_FAINT = 0.05
_COLUMNS = {
    "qval": "q-value",
    "fsv": "Spatial share",
    "length_scale": "Length scale",
    "pattern": "Class",
    "ppi": "Probability",
}


def _add_test(part: Part, table: pd.DataFrame) -> pd.DataFrame:
    """Add a test's table as a file, and to the page's table of genes."""
    rows = table.head(_NAMED).filter(_COLUMNS).rename(columns=_COLUMNS).dropna(axis=1, how="all")
    rows.insert(0, part.noun.capitalize(), part.features(rows.index))
    caption = f"The {part.noun}s that rank highest. Lengths are in the unit of the coordinates."
    part.tabulate(caption, rows)
    if part.noun == "score":
        part.chapter, part.pvalues = "Spatial scores", "The scores' p-values"
        return part.add_gene_table(table)
    part.ranking = table.index[table["status"] == "ok"]
    part.gene_columns = {title: table[name] for name, title in _COLUMNS.items() if name in table}
    return part.add_gene_table(table)


def periodic_bayes_factor(part: Part) -> float | None:
    """Return the evidence that a periodic gene needed, or None if the best kernel sufficed."""
    return part.result.get("pattern_params", {}).get("bayes_factor")


def _describe_classes(part: Part, classes: pd.Series) -> None:
    kinds = classes.value_counts(sort=False)
    shapes = (f"{n:,} {'is' if n == 1 else 'are'} {kind}" for kind, n in kinds.items())
    part.aside = f"By shape, {listed(shapes)}."
    periodic = (
        "Periodic is only the best of three kernels here, so a layer or a few patches may pass "
        "for it."
        if periodic_bayes_factor(part) is None
        else "A gene is periodic only on evidence against every smooth shape, so a faint repeat "
        "counts as general."
    )
    part.limits.append(f"A weak gene often passes for linear, which means a gradient. {periodic}")


def _clearest(part: Part, names: pd.Series) -> str:
    return f" The clearest: {listed(part.features(names[:_NAMED]), _NAMED)}."


def _gene_maps(part: Part, count: int) -> list[Map]:
    """Describe the maps of the most significant genes."""
    rows = part.tables[part.key].head(count)
    values, unit = display_values(part.adata, list(rows["gene"]), part.result)
    return [
        Map(
            row.gene,
            column,
            color_scale(column, "viridis"),
            unit,
            f"FSV {row.fsv:.2g}",
            row.length_scale,
        )
        for row, column in zip(rows.itertuples(), values.T, strict=True)
    ]


def _in_how_many(part: Part, significant: pd.DataFrame) -> str:
    """Say what the pooled test does not: one patient's pattern can make a gene significant."""
    counts, most = significant["n_replicates"], int(part.result["table"]["n_compared"].max())
    noun = replicate_noun(part.result["params"])
    return (
        f"Tested in each {noun} alone (p < {CLEAR_BELOW:g}), {(counts == most).sum():,} of them "
        f"have a pattern in all {most}, and {(counts <= 1).sum():,} in at most one."
    )


def spatial_de(part: Part) -> None:
    """Name the clearest genes, and say how many are significant but hardly patterned."""
    table = _add_test(part, get.spatial_de(part.adata, key=part.key))
    fdr, noun = part.result["params"]["fdr"], part.noun
    significant = table[table["qval"] < fdr]
    part.finding = (
        f"{len(significant):,} of {counted(table['qval'].count(), f'tested {noun}')} vary in "
        f"space, at a false discovery rate of {100 * fdr:g}%."
    )
    if len(significant):
        part.finding += _clearest(part, significant["gene"])
    if "n_replicates" in table and len(significant):
        part.points.append(_in_how_many(part, significant))
    if "pattern" in table and table["pattern"].count():
        _describe_classes(part, table["pattern"])
    if noun == "score":
        part.limits.append(
            "A score varies if any of its genes does, so in a structured tissue most do. Their "
            "spatial shares say more than their q-values."
        )
    if (faint := (significant["fsv"] < _FAINT).sum()) > len(significant) / 4:
        part.points.append(
            f"{faint:,} of the {len(significant):,} are faint: position explains under "
            f"{_FAINT:.0%} of their variance."
        )
        part.limits.append(f"Choose {noun}s by their spatial share, and not by the q-value alone.")
    caption = f"The {noun}s that rank highest." + " None is significant." * significant.empty
    part.lead = Lead(clearest_maps(part, LEAD, caption, lambda: _gene_maps(part, 4), 2))
    part.show(
        pl.spatial_genes,
        f"The most significant {noun}s. An orange bar is the size of a {noun}'s patches, and FSV "
        "the share of its variance that is spatial."
        if len(significant)
        else f"The {noun}s that come closest. None is significant.",
        n_genes=_NAMED // 2 if part.n_sections == 2 else _NAMED,
    )
    in_clearest_sections(part, lambda: _gene_maps(part, _NAMED))
    part.show(
        pl.spatial_de,
        f"{noun.title()}s to the right are the most spatial; those at the top, the most certain.",
        **({"n_genes": 3} if noun == "score" else {}),  # their names are long
    )
    part.show(
        pl.spatial_de_qq,
        f"The test is honest on this tissue if the {noun}s without a pattern follow the line.",
    )


def boost_gp(part: Part) -> None:
    """Name the genes that the count model selects."""
    table = _add_test(part, get.boost_gp(part.adata, key=part.key))
    part.pvalues = "The count model's p-values"
    chosen = table["gene"][table["selected"]]
    part.finding = f"The count model selects {counted(len(chosen), 'gene')}."
    if len(chosen):
        part.finding += _clearest(part, chosen)
    part.show(
        pl.boost_gp, "Each gene's probability of being spatial, against the size of its pattern."
    )
    if "spatial_de" in part.adata.uns and scores_of(part.adata.uns["spatial_de"]) is None:
        part.show(pl.boost_gp_agreement, "The two tests compared.")
    part.show(pl.zero_inflation, "The share of genes that each location has lost as extra zeros.")
    caption, sections = "Observed counts beside the model's estimate of expression.", None
    if part.n_sections > _MOST_SECTIONS:
        names = read_sections(part.adata, part.result["params"]["library_key"])[1]
        sections = names[:: -(-len(names) // _SAMPLED_SECTIONS)]
        caption += f" These are {len(sections)} of the {len(names)} sections."
    part.show(pl.denoised_expression, caption, sections=sections)
