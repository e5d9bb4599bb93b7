"""The chapter on the scores of gene sets."""

from functools import partial

from ... import get, pl
from ..._plotting.sets import set_maps
from ..maps import in_clearest_sections
from ..parts import Part
from ..words import counted, listed

_MAPPED, _NAMED, _ROWS = 8, 4, 10
#: A score is called patterned from this correlation between neighbours, and so many standard
#: errors of independent locations.
_PATTERNED, _ERRORS = 0.1, 4
_COLUMNS = {
    "gene_set": "Gene set",
    "n_genes": "Genes here",
    "set_size": "Genes listed",
    "morans_i": "Moran's I",
}


def gene_sets(part: Part) -> None:
    """Name and map the sets whose scores are most alike in neighbours."""
    sets = part.tables[f"{part.key}_sets"] = get.gene_set_scores(part.adata, "sets", key=part.key)
    scores = get.gene_set_scores(part.adata, key=part.key)
    part.tables[part.key] = scores.rename_axis("location").reset_index(allow_duplicates=True)
    error = (3 * scores.iloc[:, 0].count()) ** -0.5  # six neighbours make three pairs a location
    patterned = sets["gene_set"][sets["morans_i"] >= max(_PATTERNED, _ERRORS * error)]
    named = partial(part.score, part.key)
    part.finding = f"Scored at each location: {counted(len(sets), 'gene set')}. " + (
        f"The most patterned: {listed(map(named, patterned[:_NAMED]))}."
        if len(patterned)
        else "None is clearly patterned."
    )
    part.limits += [
        "Moran's I, the correlation between neighbours, ranks the sets and is no test.",
        "A few abundant genes can carry a set's score, so a patterned set need not be an active "
        "pathway. Sets that share such genes look alike.",
    ]
    rows = sets.head(_ROWS)[list(_COLUMNS)]
    rows = rows.assign(gene_set=list(map(named, rows["gene_set"]))).rename(columns=_COLUMNS)
    part.tabulate("The sets whose scores are most alike in neighbours.", rows, f"{part.key}_sets")
    count = _MAPPED // 2 if part.n_sections == 2 else _MAPPED
    part.show(
        pl.gene_set_scores,
        "The sets that rank highest. At a score of 0.5, a set's genes have 50% more of the counts "
        "than in the study as a whole.",
        n_sets=count,
    )
    in_clearest_sections(
        part, lambda: set_maps(part.adata, part.key, list(sets["gene_set"][:count]))
    )
