"""A result's share of the report: its words, figures and tables."""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import networkx
import pandas as pd
from anndata import AnnData

from .. import pl
from .._data.inputs.obs import stored_entry
from .._data.inputs.scores import is_poorly_covered, names_labels, scores_of
from .links import link, plain
from .pictures import Figure

#: The false discovery rate of the findings, where the tool itself has none.
FDR = 0.05


class Check(NamedTuple):
    """A verdict, and its reason."""

    passed: bool
    text: str


class Lead(NamedTuple):
    """A picture fit to open the page. A map of labels names their column, and the unsure ones."""

    figure: Figure
    column: str = ""
    unsure: Container[str] = ()
    #: What the `markers` of that column are.
    heading: str = "Highest genes"
    noun: str = "domain"


class Excerpt(NamedTuple):
    """A table for the page, and the name of the whole one that it comes from."""

    caption: str
    rows: pd.DataFrame
    file: str


@dataclass
class Part:
    """One result."""

    adata: AnnData
    key: str
    result: dict[str, Any]
    chapter: str = ""
    #: Its heading, where the chapter's would not tell it from other results. Never a key.
    title: str = ""
    #: What was found, and a remark on it for the chapter alone. Texts and cells may hold links.
    finding: str = ""
    aside: str = ""
    #: The findings by name, a sentence each.
    points: list[str] = field(default_factory=list)
    #: Why the whole finding is not to be relied on, for a reason in these very data. It is marked.
    doubts: list[str] = field(default_factory=list)
    #: What such an analysis cannot tell, and why any name has the mark `UNCERTAIN`.
    limits: list[str] = field(default_factory=list)
    #: Whether the finding, points and doubts stand among the findings at the top.
    is_headline: bool = True
    #: The key of the result for whose finding its figures and tables are evidence too.
    supports: str = ""
    figures: list[Figure] = field(default_factory=list)
    #: Whole tables by the name of their file, and short ones for the page.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    excerpts: list[Excerpt] = field(default_factory=list)
    graphs: dict[str, networkx.Graph] = field(default_factory=dict)
    #: Verdicts beside those on calibration and convergence, which every result gets.
    checks: list[Check] = field(default_factory=list)
    #: What those on calibration call its p-values.
    pvalues: str = "The p-values"
    #: The choices that it made from the data, each with the argument that overrides it.
    choices: list[str] = field(default_factory=list)
    #: The first of these on the page opens it.
    lead: Lead | None = None
    #: For a column of `obs`, the genes that mark each label, to stand beside its map.
    markers: dict[str, dict[str, str]] = field(default_factory=dict)
    #: The table that has them.
    markers_file: str = ""
    #: For the page's gene table: the genes that it ranks, best first, and columns by their title.
    ranking: pd.Index | None = None
    gene_columns: dict[str, pd.Series] = field(default_factory=dict)

    @property
    def noun(self) -> str:
        """What the result's rows are."""
        return "score" if "scores" in self.result["params"] else "gene"

    @property
    def heading(self) -> str:
        """Its title, or else its chapter's."""
        return self.title or self.chapter

    @property
    def summary(self) -> str:
        """The finding with its remark, as plain text."""
        return plain(f"{self.finding} {self.aside}").strip()

    def feature(self, name: object, beside: object = "") -> str:
        """Link one of the result's genes or scores to its map, with that of another `beside` it."""
        name, scores = str(name), scores_of(self.result)
        if isinstance(scores, str):
            return self.score(scores, name, str(beside))
        if scores is not None:
            if names_labels(self.adata, scores):
                return self.label(scores[0], name)
            return link(name, "score", name, name, beside=str(beside))
        genes = self.adata.var_names
        partner = str(beside) if beside in genes else ""
        return link(name, "gene", name, beside=partner) if name in genes else name

    def score(self, key: str, name: str, beside: str = "") -> str:
        """Link a score of `obsm[key]`, and mark a gene set of which the data have few genes."""
        text = link(name, "score", name, key, beside=beside)
        sets = stored_entry(self.adata, key, "sets")
        if isinstance(sets, pd.DataFrame) and name in sets.index[is_poorly_covered(sets)]:
            text += f" [{sets['n_genes'][name]} of {sets['set_size'][name]} genes]"
        return text

    def features(self, names: Iterable[object]) -> list[str]:
        """Link each."""
        return [self.feature(name) for name in names]

    def label(self, column: str, name: object, text: str = "", beside: str = "") -> str:
        """Link a label in `obs`, or a cell type's proportions in `obsm`, to its map."""
        name, text = str(name), text or str(name)
        if column in self.adata.obs:
            return link(text, "label", column, column, name, beside)
        return link(text, "score", name, column, "", beside) if column in self.adata.obsm else text

    def tabulate(self, caption: str, rows: pd.DataFrame, file: str = "") -> None:
        """Show some rows, if there are any, of the table `file`; by default the result's own."""
        if len(rows):
            self.excerpts.append(Excerpt(caption, rows, file or self.key))

    def show(self, plot: Callable[..., Any], caption: str, **options: Any) -> None:
        """Add a figure. Its name holds the key, unless that is the tool's default."""
        default = self.result["tool"] == f"tl.{self.key}" and plot is not pl.traces
        name = plot.__name__ if default else f"{self.key}_{plot.__name__}"
        name = self.key if self.result["tool"] == f"tl.{plot.__name__}" else name
        name += f"_{options['test']}" if "test" in options else ""
        self.figures.append(
            Figure(name, caption, partial(plot, self.adata, key=self.key, **options))
        )

    def add_gene_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the result's table, with its index of genes as a column, and return that."""
        self.tables[self.key] = table.rename_axis("gene").reset_index()
        return self.tables[self.key]

    def add_location_table(self, *columns: str) -> None:
        """Add columns of `obs` as the result's table."""
        self.tables[self.key] = self.adata.obs[list(columns)].rename_axis("location").reset_index()

    @property
    def n_sections(self) -> int:
        """The number of sections."""
        column = self.result["params"].get("library_key")
        return self.adata.obs[column].nunique() if column in self.adata.obs else 1
