"""From an AnnData and a term to the regression's slots."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._data.decorator import Call, Params
from ..._data.inputs.expression import Expression
from ..._data.inputs.fingerprint import extended
from ..._data.inputs.obs import stored_entry
from ..._data.inputs.read_expression import read_expression
from ..._data.results.write import Slots, record
from ..._data.study.guesses import Guesses, joined, tell
from ..._data.study.pieces import Pieces, read_study_in_pieces
from ..._data.study.read import Study
from ..._runtime.limits import check_values
from ..._runtime.messages import info, quote, warn
from ..._runtime.threads import run_tasks
from ...models.foreign_molecules import Tissue
from ..cell_type_spatial_de.inputs import read_labels
from ..compare_conditions.design import read_comparison
from ..distance_to.targets import read_region
from ..within_types import with_foreign_molecules
from .contrasts import Answer, Pooling, StratumEffects, stratum_effects
from .results import curve_fits
from .scan import Scan, Scanner, scan_genes
from .strata import Stratum, find_strata
from .tables import Tables
from .term import Term, read_term

#: With a median of fewer degrees of freedom than this, one replicate can tell little.
_FEW_DF = 10


def _cell_types(
    study: Study, expression: Expression, params: Params, n_jobs: int | None
) -> tuple[Expression, np.ndarray, list[str], Tissue | None, Guesses]:
    """Return each location's type or -1, with the model of foreign molecules and in its order."""
    places, key = expression.locations, params["cell_type_key"]
    if study.cell_types is None:
        return expression, np.zeros(len(places), int), ["all"], None, {}
    if isinstance(study.cell_types, pd.DataFrame):
        raise ValueError(
            f"`cell_type_key` names the proportions `obsm[{key!r}]`, but a regression runs within "
            f"labels. Name a column of `obs`, or regress the proportions with `scores={key!r}`."
        )
    kinds, names = read_labels(study.cell_types, places.rows)
    tissue, guesses = None, Guesses()
    if params["spillover"] and expression.transform != "pearson":
        guesses["spillover"] = (
            "Only counts can be cleared of foreign molecules, so these values may change with a "
            "cell's neighbours and not in the cell. `spillover=False` accepts that."
        )
    elif params["spillover"]:
        expression, kinds, tissue, guesses = with_foreign_molecules(expression, kinds, n_jobs)
    return expression, np.where(kinds < len(names), kinds, -1), names, tissue, guesses


def _outside_target(adata: AnnData, study: Study, origin: Params) -> tuple[np.ndarray, Guesses]:
    """Return the rows to fit. Shares of the labels that made a distance are fitted outside it."""
    rows, scores = study.geometry.locations.rows, study.scores
    if scores is None or scores.key != [origin.get("groupby")]:
        return rows, {}
    region = read_region(adata, list(origin["target"]), origin["groupby"])
    assert region is not None
    text = "The target's own locations are left out, since it is all that lies there."
    return rows[~region.inside[rows]], {"outside": text}


def _groups(
    term: Term, pieces: Pieces, rows: np.ndarray, kinds: np.ndarray
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Group the locations by sample, cell type and stretch or label of the term."""
    keys = pd.DataFrame({"sample": pieces.owners[pieces.codes[rows]], "kind": kinds})
    keys = keys.assign(bin=term.bins()[rows], value=term.values[rows])
    keys = keys[(pieces.codes[rows] >= 0) & (kinds >= 0) & (keys["bin"] >= 0)]
    grouped = keys.groupby(["sample", "kind", "bin"])
    table = grouped["value"].agg(value="mean", n_locations="size").reset_index()
    entries = np.ones(len(keys), np.float32), (grouped.ngroup(), keys.index)
    return table, sparse.csr_array(entries, (len(table), len(rows)))


def _answers(
    strata: list[Stratum], scan: Scan, pooling: Pooling, n_types: int, term: Term
) -> dict[tuple[int, int], Answer | None]:
    def effects(key: tuple[int, int], kind: int) -> dict[int, StratumEffects]:
        return {
            stratum.piece: stratum_effects(
                stratum, fits[kind] if fits else None, molecules, pooling.n_jobs
            )
            for stratum, fits, molecules in zip(strata, scan.fits, scan.molecules, strict=True)
            if (stratum.kind, stratum.level) == key
        }

    def answer(key: tuple[int, int]) -> Answer | None:
        best, plain = effects(key, 0), effects(key, 1) if term.has_regions else None
        return pooling.answer(best, plain) if best else None

    keys = [(kind, level) for kind in range(n_types) for level in range(len(term.levels))]
    return dict(zip(keys, run_tasks(answer, keys, n_jobs=pooling.n_jobs), strict=True))


def _power_guesses(table: pd.DataFrame, term: Term, n_replicates: int) -> Guesses:
    tested = table[table["status"] == "ok"]
    if tested.empty:
        warn(
            f"Nothing can be concluded about {term.name!r}: every row is "
            f"{quote(table['status'].unique())}. That takes enough counts and, in a cohort, two "
            "replicates in which the term varies."
        )
    elif n_replicates == 1 and (df := tested["df"].median()) < _FEW_DF:
        return {
            "power": f"{term.name!r} changes over distances as large as the tissue, so one "
            f"replicate can tell little: a typical gene has {df:.0f} effective degrees of freedom. "
            "A trend along it is hard to tell from a chance gradient. More replicates would tell."
        }
    return {}


def run(adata: AnnData, call: Call, params: Params, key: str) -> Slots:
    """Fit every gene, since all lend to the priors, and keep the rows of the chosen ones."""
    name, source, n_jobs = params["term"], call.source, call.n_jobs
    origin = stored_entry(adata, name, "params", {})
    if stored_entry(adata, name, "tool") == "pp.distance_to" and source.library_key is None:
        library_key = origin.get("library_key")
        source = source._replace(library_key=library_key if library_key in adata.obs else None)
    study, pieces, of_samples = read_study_in_pieces(adata, source)
    comparison = read_comparison(adata, study.cohort, of_samples) if study.cohort else None
    n_knots = params["n_knots"] if params["shape"] == "smooth" else None
    rows, of_target = _outside_target(adata, study, origin)
    term, guesses = read_term(adata, name, rows, params["reference"], n_knots)
    is_robust = params["size_factors"] == "robust"
    reading = {"size_factors": "total" if is_robust else params["size_factors"]}
    expression = read_expression(adata, study, reading, within_sections=True, execution=call)
    expression, kinds, types, tissue, doubts = _cell_types(study, expression, params, n_jobs)
    matrix, rows = expression.matrix, expression.locations.rows
    check_values(len(types) * len(term.levels) * len(study.genes) * len(pieces.owners), 40)
    strata, faults = find_strata(expression, term, pieces, kinds, n_jobs)
    tell(guesses := joined(guesses, of_target, doubts, faults))

    is_counts, exposures = expression.transform == "pearson", None
    if is_counts and expression.depth is not None:
        exposures = expression.depth.values[rows] if tissue is None else tissue.exposures
        exposures = exposures / exposures.mean()
    groups, adding = _groups(term, pieces, rows, kinds)
    scanned = np.union1d(study.genes, np.flatnonzero(matrix.counted[: matrix.n_vars]))
    call.depend_on(term.values, kinds, pieces.codes)
    scanner = Scanner(strata, exposures, tissue, adding, term.has_regions)
    scan = scan_genes(scanner, expression, scanned, call)
    is_robust &= is_counts and expression.depth_is_a_total
    counted = matrix.counted[scanned] if is_robust else None
    pooling = Pooling(
        pieces,
        comparison.design if comparison else None,
        counted,
        params["level"],
        n_jobs,
        study.scores is None,
    )
    answers = _answers(strata, scan, pooling, len(types), term)
    shown, unit = np.searchsorted(scanned, study.genes), 1 / np.log(2) if is_counts else 1
    genes = matrix.names[study.genes]
    tables = Tables(answers, scan, term, types, genes, shown, unit, params["level"], is_counts)

    table, entries = tables.effects(), Params(replicates=tables.replicates())
    if term.knots is not None:
        entries["curves"] = curves = tables.curves(term.values[rows], kinds)
        fitted = table[table["effect"].notna()]
        values = pd.DataFrame(curve_fits(curves, fitted)[0], fitted.index, curves["grid"])
        table["amplitude"] = values.max(axis=1) - values.min(axis=1)
        table["peak"] = values.idxmax(axis=1).astype(float)
    if comparison is not None:
        entries["conditions"] = tables.conditions(
            comparison.conditions, pieces.samples, comparison.reference
        )
    tell(power := _power_guesses(table, term, len(entries["replicates"])))
    info(f"{np.sum(table['qval'] < 0.05)} of {table['qval'].count()} tests have q < 0.05")
    means = tables.means(groups, adding @ (np.ones(len(rows)) if exposures is None else exposures))
    groups["cell_type"] = pd.Categorical.from_codes(
        groups.pop("kind"), pd.Index(types, dtype=object)
    )
    if term.labels is not None:
        groups["level"] = pd.Categorical.from_codes(
            groups["bin"], pd.Index(term.labels, dtype=object)
        )
    guesses = joined(expression.guesses, guesses, comparison.guesses if comparison else {}, power)
    settled = {
        "reference": term.labels and term.labels[0],
        "condition_reference": comparison and comparison.reference,
        "covariates": [*(study.source.covariates or ()), *of_samples] or None,
        "size_factors": "robust" if is_robust else expression.params["size_factors"],
        "spillover": tissue is not None,
        "n_knots": None if term.knots is None else len(term.knots),
        "scale": "log2" if is_counts else "difference",
        "are_shares": (study.scores is not None and study.scores.are_shares) or None,
        "unit": origin.get("unit"),
        "guesses": guesses or None,
    }
    read = name, params["cell_type_key"], params["condition_key"], pieces.keys["replicate_key"]
    is_used = np.isfinite(term.values[rows]) & (kinds >= 0)
    result = record(
        adata,
        "tl.spatial_regression",
        params | expression.params | pieces.keys | settled,
        inputs=extended(adata, expression.inputs, *filter(None, read), *of_samples),
        table=table,
        samples=pieces.samples.astype(str).astype(object),
        groups=groups,
        means=means,
        n_locations=int(is_used.sum()),
        n_left_out=int(len(study.geometry.locations) - is_used.sum()),
        **entries,
    )
    return {"uns": {key: result}}
