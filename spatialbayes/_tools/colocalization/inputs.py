"""The study and the members of its pairs, as one call reads them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._data.decorator import Call, Params
from ..._data.inputs.covariates import read_design
from ..._data.inputs.fingerprint import fingerprint
from ..._data.inputs.read_expression import read_expression
from ..._data.inputs.scores import names_labels
from ..._data.study.cell_types import read_cell_types
from ..._data.study.cohort import Cohort
from ..._data.study.geometry import Geometry
from ..._data.study.guesses import Guesses, joined, tell
from ..._data.study.pieces import Pieces, read_study_in_pieces, read_tissue_in_pieces
from ..._runtime.checks import as_names
from ..cell_type_spatial_de.inputs import read_labels
from ..compare_conditions.cell_types import are_mingled
from ..within_types import with_foreign_molecules
from .members import Members, gene_members, gene_pairs, score_members, type_members
from .senders import grouped_members


class Paired(NamedTuple):
    """The pairs, where they are measured, and what the result records of that."""

    members: Members
    #: The pairs whose two members share a gene, or are the same.
    overlaps: np.ndarray
    geometry: Geometry
    cohort: Cohort | None
    pieces: Pieces
    sample_covariates: list[str]
    params: Params
    inputs: dict[str, Any]
    guesses: Guesses


def read_types(adata: AnnData, call: Call, pairs: pd.DataFrame | None) -> Paired:
    """Read cell types, which need no genes."""
    source = call.source
    geometry, cohort, pieces, of_samples, guesses = read_tissue_in_pieces(adata, source)
    places = geometry.locations
    labels, doubts = read_cell_types(adata, source.cell_type_key, None, places)
    tell(doubts)
    covariates = [name for name in as_names(source.covariates) if name not in of_samples]
    design = read_design(adata, covariates, places.rows, places.sections)
    members = type_members(places, *read_labels(labels, places.rows), pairs, design.matrix)
    inputs = fingerprint(adata, geometry.spatial_key, [geometry.library_key, *covariates])
    overlaps, params = np.equal(*members.pairs.T), {"spatial_key": geometry.spatial_key}
    guesses = joined(guesses, doubts)
    return Paired(members, overlaps, geometry, cohort, pieces, of_samples, params, inputs, guesses)


def read_values(adata: AnnData, call: Call, pairs: pd.DataFrame | None, params: Params) -> Paired:
    """Read genes, perhaps within cell types, or scores."""
    study, pieces, of_samples = read_study_in_pieces(adata, call.source)
    reading = {"size_factors": params["size_factors"]}
    expression = read_expression(
        adata, study, reading, within_sections=pairs is not None, execution=call
    )
    settled, guesses = expression.params | {"spillover": False}, expression.guesses
    if study.scores is not None:
        if names_labels(adata, study.scores.key):
            raise ValueError("`scores` names labels. To pair those, name them in `cell_type_key=`.")
        members = score_members(expression, pairs)
        overlaps = np.equal(*members.pairs.T)
    else:
        matched, places = gene_pairs(adata, expression, pairs, call), expression.locations
        settled |= {"n_given": matched.n_given, "ligand_receptor": matched.is_ligand_receptor}
        overlaps = np.array(
            [bool({*matched.subunits[a]} & {*matched.subunits[b]}) for a, b in matched.pairs]
        )
        sizes = None
        if expression.transform == "pearson" and expression.depth is not None:
            sizes = expression.depth.values / expression.depth.values[places.rows].mean()
        if study.groups is None:
            members = gene_members(
                expression, matched, None if sizes is None else sizes[places.rows]
            )
        else:
            expression.matrix.require_counts("Telling which type sends and which receives")
            assert sizes is not None
            (kinds, names), tissue = read_labels(study.groups, places.rows), None
            codes = np.zeros(adata.n_obs, int)
            codes[places.rows] = kinds
            if params["spillover"] and are_mingled(codes, places):
                expression, kinds, tissue, doubts = with_foreign_molecules(
                    expression, kinds, call.n_jobs
                )
                tell(doubts)
                guesses, settled["spillover"] = joined(guesses, doubts), True
            sizes = sizes[expression.locations.rows]
            members = grouped_members(expression, matched, sizes, kinds, names, tissue, call.n_jobs)
            overlaps = np.repeat(overlaps, len(names) ** 2)
    described = study.geometry, study.cohort, pieces, of_samples
    return Paired(members, overlaps, *described, settled, expression.inputs, guesses)
