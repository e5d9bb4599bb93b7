"""The command line. It imports nothing heavy until there is work to do."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import SpatialBayesWarning, __version__

__all__ = ["main"]
_STEPS = ("genes", "classes", "boost_gp", "factors", "domains", "network", "patterns", "modules")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spatialbayes", description="Gaussian-process models of spatial transcriptomics."
    )
    parser.add_argument("--version", action="version", version=__version__)
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="analyse a tissue",
        description="Analyse a tissue, and write the .h5ad, tables and figures to a folder.",
    )
    run.add_argument(
        "input", type=Path, metavar="INPUT", help="an .h5ad file or Space Ranger folder"
    )
    run.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="where to write"
    )
    run.add_argument(
        "--steps",
        nargs="+",
        choices=_STEPS,
        default=[step for step in _STEPS if step != "boost_gp"],
        help="what to run (default: all but boost_gp)",
    )
    run.add_argument("--n-factors", type=int, metavar="N", help="default: from the data")
    run.add_argument("--n-domains", type=int, metavar="N", help="default: from the data")
    run.add_argument("--layer", help="the layer that holds the counts (default: X)")
    run.add_argument("--spatial-key", default="spatial", help="the obsm entry with the coordinates")
    run.add_argument("--library-key", metavar="COLUMN", help="the obs column that names sections")
    run.add_argument("--covariates", nargs="+", metavar="COLUMN", help="obs columns to adjust for")
    run.add_argument("--gene-sets", type=Path, metavar="GMT", help="sets to test for enrichment")
    run.add_argument("--preset", choices=["default", "published"], default="default")
    run.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    run.add_argument("--threads", type=int, help="threads to use (default: all)")
    return parser


def _one_line(error: BaseException) -> str:
    # A KeyError prints its message in quotes.
    message = error.args[0] if isinstance(error, KeyError) and error.args else error
    return " ".join(str(message).split()) or type(error).__name__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SpatialBayesWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            from ._pipeline import run

            run(options)
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, MemoryError) as error:
        print(f"error: {_one_line(error)}", file=sys.stderr)
        return 1
    return 0
