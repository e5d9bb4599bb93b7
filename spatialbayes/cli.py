"""The command line. It imports nothing heavy until there is work to do."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from . import SpatialBayesWarning, __version__
from ._runtime.messages import one_line

__all__ = ["main"]
_USUAL_STEPS = ("genes", "classes", "factors", "domains", "network", "patterns", "modules")
_OTHER_STEPS = ("boost_gp", "clusters", "enrichment")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "spatialbayes", description="Gaussian-process models of spatial transcriptomics."
    )
    parser.add_argument("--version", action="version", version=__version__)
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="analyse a tissue",
        description="Analyse a tissue, and write a report, tables, figures and an .h5ad file. "
        "The same command again resumes an interrupted run.",
    )
    run.add_argument(
        "input",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="an .h5ad file, a Zarr store, a vendor's folder or a table; one for each section",
    )
    run.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="where to write"
    )

    add = run.add_argument_group("analysis").add_argument
    add(
        "--steps",
        nargs="+",
        choices=_USUAL_STEPS + _OTHER_STEPS,
        default=list(_USUAL_STEPS),
        metavar="STEP",
        help=f"default: {' '.join(_USUAL_STEPS)}; also: {' '.join(_OTHER_STEPS)}",
    )
    add("--layer", help="the layer that holds the counts (default: X)")
    add(
        "--spatial-key",
        default="spatial",
        metavar="KEY",
        help="the obsm entry with the coordinates",
    )
    add("--library-key", metavar="COLUMN", help="the obs column that names the sections")
    add("--covariates", nargs="+", metavar="COLUMN", help="obs columns to adjust for")
    add("--size-factors", metavar="COLUMN", help="the obs column with each location's depth")
    add("--gene-sets", type=Path, metavar="GMT", help="sets to test for enrichment")
    for name in ("factors", "domains", "patterns", "modules"):
        add(f"--n-{name}", type=_positive, metavar="N", help="default: from the data")
    add(
        "--preset",
        choices=["default", "published"],
        default="default",
        help="or the papers' settings",
    )
    add("--seed", type=int, default=0, help="the random seed (default: 0)")

    add = run.add_argument_group("reading").add_argument
    add("--coordinates", type=Path, nargs="+", metavar="TABLE", help="positions, for each table")
    add("--bin-size", type=_positive, metavar="MICRONS", help="for Visium HD (default: 8)")
    add("--table-key", metavar="NAME", help="the table of a SpatialData store")
    add("--genes-in", choices=["rows", "columns"], help="where a table has its genes, if unclear")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", help="a table's encoding, for example cp1250")
    add("--sheet", metavar="NAME", help="the workbook's sheet with the counts")

    add = run.add_argument_group("running").add_argument
    add("--threads", type=_positive, metavar="N", help="default: all")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to spread the work over")
    add("--restart", action="store_true", help="do not reuse an earlier run's steps")
    return parser


def _with_flags(message: str) -> str:
    """Name Python's arguments as this command's options."""
    names = "layer|library_key|spatial_key|size_factors|coordinates|table_key|genes_in|decimal"
    pattern = rf"`({names}|encoding|sheet|bin_size|covariates|n_[a-z]+s)(?:=([^`]*))?`"

    def flag(match: re.Match[str]) -> str:
        if match[1].startswith("n_") and match[1][2:] not in _USUAL_STEPS:
            return match[0]
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".strip()

    return re.sub(pattern, flag, message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            # Other packages' notices are for programmers, not for the user of a command.
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("always", SpatialBayesWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {_with_flags(one_line(message))}", file=sys.stderr
            )
            from ._pipeline import run

            run(options)
    except KeyboardInterrupt:
        print("error: interrupted. The same command resumes the run.", file=sys.stderr)
        return 130
    except Exception as error:
        expected = OSError, ValueError, KeyError, TypeError, RuntimeError, MemoryError, ImportError
        kind = "" if isinstance(error, expected) else f"{type(error).__name__}: "
        print(f"error: {kind}{_with_flags(one_line(error))}", file=sys.stderr)
        return 1
    return 0
