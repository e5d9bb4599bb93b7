"""A gene or score on the tissue of every replicate, by condition."""

from collections.abc import Sequence
from dataclasses import replace
from textwrap import wrap

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.inputs.scores import resolve_scores, score_table, scores_of
from .._data.study.labels import label_column
from .._plotting.bars import add_color_bar
from .._plotting.maps import color_scale, panel_size
from .._plotting.sections import ImageChoice, Section, SectionChoice, read_tissue
from .._plotting.style import (
    AxesLike,
    finish,
    last_on_each_page,
    panels,
    plain,
    set_title,
)
from .._plotting.values import display_values
from .._runtime.checks import check_count
from .._runtime.docstrings import documented
from .._tools.compare_conditions.results import StoredAnswer, read_answer
from ..vecchia.geometry.strays import find_strays
from ._compare_conditions import leading_gene


def _sample_parts(
    adata: AnnData, answer: StoredAnswer, image: ImageChoice, sections: SectionChoice
) -> list[tuple[tuple[str, str], Section]]:
    """Divide the sections by sample, and name each part's replicate and condition."""
    params = answer.result["params"]
    keys = [params[name] for name in ("replicate_key", "condition_key")]
    # A result from before spellings were merged has a sample for each.
    merged = "spelling" in params.get("guesses", ())
    labels = pd.concat(
        [
            label_column(adata, key, "key", merged=merged and key != params.get("library_key"))
            for key in keys
        ],
        axis=1,
    )
    parts = []
    # A small sample may lie far from the others of its section, so each is framed by itself.
    for section in read_tissue(adata, params, image, sections, framed=False):
        columns = labels.iloc[section.rows]
        pairs = [columns.iloc[:, 0].to_numpy(), columns.iloc[:, 1].to_numpy()]
        for (replicate, condition), members in columns.groupby(pairs).indices.items():
            name = _text(replicate), _text(condition)
            near = members[~find_strays(section.coords[members])]
            texts = [
                *name[::-1],
                *[section.name] * (sections is not None and section.name not in name),
            ]
            part = replace(
                section,
                name="\n".join(
                    plain(line) for text in texts for line in wrap(text, 14, max_lines=2)
                ),
                rows=section.rows[near],
                coords=section.coords[near],
                n_strays=len(members) - len(near),
            )
            parts.append((name, part))
    return parts


def _sample_sections(
    adata: AnnData, answer: StoredAnswer, image: ImageChoice
) -> list[list[Section]]:
    """Return each sample's largest section, in a list for each condition."""
    params, samples = answer.result["params"], answer.result["samples"]
    largest: dict[tuple[str, str], Section] = {}
    for name, part in _sample_parts(adata, answer, image, None):
        if name not in largest or len(part.rows) > len(largest[name].rows):
            largest[name] = part
    rows: dict[str, list[Section]] = {}
    for replicate, condition in zip(samples["replicate"], samples["condition"], strict=True):
        name = _text(replicate), _text(condition)
        rows.setdefault(name[1] * ("reference" in params), []).append(largest[name])
    return [
        rows[level] for level in sorted(rows, key=lambda level: level != params.get("reference"))
    ]


def _text(label: object) -> str:
    return str(label).removesuffix(".0")


@documented
def condition_maps(
    adata: AnnData,
    gene: str | None = None,
    *,
    scores: str | Sequence[str] | None = None,
    key: str = "compare_conditions",
    n_columns: int = 5,
    cmap: str = "viridis",
    sections: SectionChoice = None,
    image: ImageChoice = None,
    ax: AxesLike | None = None,
    show: bool | None = None,
) -> np.ndarray:
    """Map one gene in every sample, on one colour scale, with each condition in its own rows.

    A sample is shown by its largest section, with its counts scaled to the cohort's median total.

    Parameters
    ----------
    adata
        After :func:`spatialbayes.tl.compare_conditions`.
    gene
        A gene, or a score if those were compared or are named; by default the most significant.
    scores
        The name of a table in `obsm`, or of numeric columns of `obs`, to take `gene` from.
    {key}
    {n_columns}
    {cmap}
    {sections}
    {image}
    {ax:panels}
    {show}

    Returns
    -------
    The panels' axes, as a flat array.

    Examples
    --------
    >>> import spatialbayes as sb
    >>> adata = sb.datasets.simulate_cohort(3, n_locations=300, n_genes=60)
    >>> sb.tl.compare_conditions(adata, "condition", replicate_key="patient", groupby="region")
    >>> len(sb.pl.condition_maps(adata))
    6
    """
    check_count("n_columns", n_columns)
    answer = read_answer(adata, key, None)
    if scores is not None and (wanted := resolve_scores(adata, scores)) != scores_of(answer.result):
        if gene is None and len(names := score_table(adata, wanted).columns) > 1:
            raise ValueError("These `scores` were not compared, so name the one to map in `gene`.")
        gene = names[0] if gene is None else gene
        params = answer.result["params"] | {"scores": wanted}
        answer = answer._replace(result=answer.result | {"params": params})
    if gene is None and answer.test == "abundance":
        raise ValueError("No gene was compared, so name the `gene` to map.")
    gene = leading_gene(adata, answer, gene)
    rows = _sample_sections(adata, answer, image if sections is None else False)
    values, unit = display_values(adata, [gene], answer.result)
    colors = color_scale(np.hstack([values[part.rows, 0] for row in rows for part in row]), cmap)
    if sections is not None:
        rows = [[part for _, part in _sample_parts(adata, answer, image, sections)]]
        if not rows[0]:
            raise ValueError("No location of these `sections` has a condition. Name others.")
    tissue = [section for row in rows for section in row]
    n_columns = min(n_columns, max(map(len, rows)))
    # A new figure leaves the rest of a condition's last row empty.
    gaps = [-len(row) % n_columns * (ax is None) for row in rows]
    used = np.hstack([np.arange(len(r) + gap) < len(r) for r, gap in zip(rows, gaps, strict=True)])
    grid = panels(ax, len(used), n_columns, panel_size(tissue))
    for empty in grid[~used]:
        empty.remove()
    for section, panel in zip(tissue, axes := grid[used], strict=True):
        section.draw(panel, values[:, 0], colors)
        section.add_bars(panel)
        set_title(panel, section.name)
    first_row_end = axes[min(n_columns, len(rows[0])) - 1]
    for panel in first_row_end, *last_on_each_page(axes)[1:]:
        add_color_bar(panel, colors, f"{plain(gene)}, {unit}")
    finish(show, ax)
    return axes
