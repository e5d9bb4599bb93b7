"""Whether changes within a cell type could be the molecules of its neighbours."""

import numpy as np
import pandas as pd

from ..._data.inputs.locations import Locations
from ..._data.study.guesses import Guesses
from ..._runtime.messages import quote
from ...models import compare_conditions as model
from ...vecchia.geometry.interleaving import sample_patches
from .tables import Genes

#: Groups are mingled, as cell types are and regions are not, if neighbours differ this often
#: compared with any two locations.
_MINGLED = 0.4
#: A tenth of a cell's molecules may be foreign, so a gene this much higher elsewhere is at risk.
_DONOR_FOLD, _FDR = 5, 0.05


def _are_mingled(codes: np.ndarray, locations: Locations) -> bool:
    if (patches := sample_patches(locations.coords, locations.sections)) is None:
        return False
    labels, sections = codes[locations.rows[patches.positions]], locations.codes[patches.positions]
    shares = pd.crosstab(sections, labels, normalize="index")
    by_chance = 1 - (shares**2).sum(axis=1).loc[sections].mean()
    return bool(np.mean(labels != labels[patches.neighbors[:, 0]]) > _MINGLED * by_chance)


def spillover_guess(
    table: pd.DataFrame,
    totals: model.Totals,
    genes: Genes,
    groups: pd.Categorical,
    locations: Locations,
) -> Guesses:
    """Tell of the changes in a table of expression whose genes belong to another group."""
    called = table[table["qval"] < _FDR]
    rates = model.ratio(totals.counts.sum(axis=0), totals.depths.sum(axis=0)[:, None])
    rates = rates[:, genes.names.get_indexer(called["gene"])]
    within = rates[called["group"].cat.codes, np.arange(len(called))]
    foreign = rates.max(axis=0) > _DONOR_FOLD * within
    if not foreign.any() or not _are_mingled(groups.codes, locations):
        return {}
    donors = pd.Series(groups.categories[rates.argmax(axis=0)[foreign]]).value_counts().index
    return {
        "spillover": f"{foreign.sum():,} of the {len(called):,} changes in expression are of genes "
        f"that are far higher in another cell type ({quote(called['gene'][foreign].unique(), 3)}; "
        f"mostly in {quote(donors, 3)}). Molecules spill over from neighbouring cells, so these "
        "may show only that such neighbours are commoner. Check the test 'abundance', and trust a "
        "gene only in the types that express it."
    }
