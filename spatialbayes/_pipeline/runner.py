"""Run the steps, save after each, and skip those that an earlier run finished."""

import shutil
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from anndata import AnnData

from .. import SpatialBayesWarning, get
from .._data.results.write import FORMAT_VERSION
from .._data.reuse import unchanging
from .._data.study.table import Design
from .._report.chapters import describe
from .._report.page import write_report
from .._runtime.files import replacing
from .._runtime.messages import NothingToModelError, one_line, warn
from ..io import read
from ..io.gene_sets import read_gene_sets
from ..io.sections import section_names
from ..io.write import write_graph, write_h5ad, write_table
from .design import show_design, was_misread
from .flags import with_flags
from .inputs import check_output, fingerprint, is_large, load, needs_no_guess
from .steps import STEPS, Context, check_settings

#: The entry of `uns` with the input's fingerprint, and each finished step's own and its warnings.
_RECORD = "spatialbayes_run"


def run(options: Namespace) -> None:
    """Analyse the input, and fill the output folder. Finished steps outlast a failing one."""
    plt.switch_backend("agg")
    if not options.dry_run:
        check_output(options)
    wanted = {*options.steps, *["enrichment"] * bool(options.gene_sets)}
    if "enrichment" in wanted:
        if not options.gene_sets:
            raise ValueError("The step enrichment needs a GMT file. Name it with --gene-sets.")
        read_gene_sets(options.gene_sets)  # so that a bad file is told now, and not at the end
    if options.cell_types:
        wanted.add("cell_types")
    elif "cell_types" in wanted:
        raise ValueError("The step cell_types needs their column. Name it with --cell-types.")
    if options.condition:
        wanted.add("conditions")
    elif "conditions" in wanted or options.replicate or options.reference or options.groupby:
        raise ValueError("To compare conditions, name their column with --condition.")
    wanted |= {need for name in wanted for need in STEPS[name].needs}
    check_settings(options)
    names = [name for name in STEPS if name in wanted]
    if options.dry_run:
        show_design(unchanging(load(options)), options)
        print("Steps:", *(f"  {name}: {STEPS[name].title.lower()}" for name in names), sep="\n")
        return
    with _connected(options.scheduler) as client:
        current = _Run(options, client)
        current.read_design()
        try:
            for index, name in enumerate(names, 1):
                current.take(name, {key for own in names[index:] for key in STEPS[own].keys})
        except Exception as error:
            if current.finished:
                with suppress(Exception):  # the step's own error is the one to tell
                    current.report(f"The run stopped before its end: {one_line(error)}")
            raise
    current.report()
    shutil.rmtree(options.output / ".progress", ignore_errors=True)
    page = options.output.resolve() / "report.html"
    print(f"Open {page} to see the results. The tables, figures and results.h5ad are beside it.")


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=20, set_as_default=False)
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'spatialbayes[dask]'") from None
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address}. Check that it is running."
        ) from error
    with client:
        yield client


@contextmanager
def _noting(notes: list[str]) -> Iterator[None]:
    """Keep the warnings for the report, and still show them."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any) -> None:
        # The report judges convergence in its own words.
        if issubclass(category, SpatialBayesWarning) and "not converged" not in str(message):
            notes.append(str(message))
        show(message, category, *where)

    warnings.showwarning = keep  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


class _Run:
    def __init__(self, options: Namespace, client: Any) -> None:
        self.folder, self.client, self.stamp = Path(options.output), client, fingerprint(options)
        self.options, self.drawn = copy(options), dict[str, bytes]()
        self.adata = unchanging((None if options.restart else self._earlier()) or self._fresh())
        self.record = self.adata.uns[_RECORD]
        self.guessed = {"library_key"} if options.library_key is None else set()
        self.design: Design | None = None

    def read_design(self) -> None:
        """Show the study before any work, and give every step the sections that it has."""
        notes = list[str]()
        with _noting(notes):
            self.design = show_design(self.adata, self.options)
        if "design" not in self.record["notes"] and was_misread(self.adata, self.design):
            self.finished.clear()
        self.record["notes"]["design"] = "\n".join(notes)
        self.options.library_key = self.design.keys["library_key"]

    @property
    def finished(self) -> dict[str, str]:
        return self.record["finished"]

    def _earlier(self) -> AnnData | None:
        if not (path := self.folder / "results.h5ad").exists():
            return None
        with suppress(KeyError, ValueError):
            adata = read(path, backed=is_large(path))
            record = adata.uns.get(_RECORD, {})
            # Format 1 took every input for plain counts, and its results stand only where it was.
            if record.get("input") == self.stamp and (
                "format_version" in record or needs_no_guess(adata, self.options)
            ):
                return adata
        print(f"{path} is from other input or options, and will be replaced.")
        return None

    def _fresh(self) -> AnnData:
        notes: list[str] = []
        with _noting(notes):
            adata = load(self.options)
        adata.uns[_RECORD] = {
            "input": self.stamp,
            "format_version": FORMAT_VERSION,
            "finished": {},
            "notes": {"input": "\n".join(notes)},
        }
        if self.options.restart:
            shutil.rmtree(self.folder / ".progress", ignore_errors=True)
        return adata

    def take(self, name: str, amended: set[str]) -> None:
        """Run a step unless it is finished, and write its files.

        The figures of the results that are still to be `amended` are left to that step.
        """
        step, adata, start = STEPS[name], self.adata, time.monotonic()
        own = [option for other in (*step.needs, name) for option in STEPS[other].options]
        stamp = fingerprint(self.options, own)
        resumed = self.finished.get(name) == stamp
        print(f"{step.title}...", flush=True)
        if not resumed:
            checkpoint = self.folder / ".progress" / f"{name}-{self.stamp}-{stamp}.npz"
            notes = list[str]()
            with _noting(notes):
                try:
                    step.run(Context(adata, self.options, self.client, checkpoint, self.guessed))
                except NothingToModelError as reason:
                    warn(f"{step.title}: skipped. {reason}")
            self.finished[name], self.record["notes"][name] = stamp, "\n".join(notes)
            write_h5ad(adata, self.folder / "results.h5ad")
            checkpoint.unlink(missing_ok=True)
        keys = [key for key in step.keys if key in adata.uns]
        summaries = " ".join(self._export(key, draw=key not in amended) for key in keys).strip()
        took = "kept from the earlier run" if resumed else f"{time.monotonic() - start:.0f} s"
        print(f"  {summaries} ({took})", flush=True)

    def _export(self, key: str, *, draw: bool) -> str:
        part = describe(self.adata, key)
        for name, table in part.tables.items():
            write_table(table, self.folder / f"{name}.csv")
        for figure in part.figures if draw else ():
            self.drawn[figure.name] = figure.png()
            with replacing(self.folder / "figures" / f"{figure.name}.png") as path:
                path.write_bytes(self.drawn[figure.name])
        if key == "coexpression_network":
            write_graph(get.coexpression_network(self.adata), self.folder / f"{key}.graphml")
        return part.summary

    def report(self, *more: str) -> None:
        """Write the page."""
        notes = [line for text in self.record["notes"].values() for line in text.splitlines()]
        title = ", ".join(section_names(self.options.input))
        write_report(
            self.adata,
            self.folder / "report.html",
            title,
            self.drawn,
            [*dict.fromkeys(notes), *more],
            with_flags,
            self.options.threads,
            self.design,
        )
