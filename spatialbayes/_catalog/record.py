"""What a tool declares about itself."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple

Params = Mapping[str, Any]
#: In one of a tool's `calls`, an argument that the call must not get, whichever option offers it.
WITHHELD: Any = object()


def load(reference: str) -> Callable[..., Any]:
    """Import a function of this package that a record names as ``"module:function"``."""
    return resolve_name(f"spatialbayes.{reference}")


def has_scores(options: Namespace, tool: str) -> bool:
    """Say whether --set gives a tool scores in place of genes."""
    return any(name in ("scores", f"{tool}.scores") for name, _ in options.set or ())


def positive(text: str) -> int:
    """Parse a flag's whole number."""
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


class Step(NamedTuple):
    """A step of the command. Tools that name the same one run together."""

    name: str
    title: str
    by_default: bool = False
    #: Whether it edits results that the user has seen. It then always runs, and never on a refit.
    edits: bool = False


class Flag(NamedTuple):
    """An option of the command that one tool heeds."""

    #: With underscores: ``n_factors`` is ``--n-factors``.
    name: str
    metavar: str = "N"
    help: str = "default: from the data"
    type: Callable[[str], object] = positive
    #: The tool's argument, if it has another name.
    argument: str = ""
    #: If the tool cannot do without it, or another for the same argument, the error when it is
    #: missing. Giving it adds the step.
    if_missing: str = ""
    #: A function to `load` that refuses a bad value before any work.
    check: str = ""
    #: Whether giving it adds the step, although the tool can do without it.
    adds_step: bool = False


class Replaces(NamedTuple):
    """The tool of the same step for which another stands in, if that one's flag is given."""

    tool: str
    #: The stored setting that is true in such a result.
    setting: str


class Chapter(NamedTuple):
    """A result's place in the report. Results with the same title share a chapter."""

    title: str
    #: The function in `_report/chapters/` that fills a `Part` with findings, tables and figures.
    describe: str
    #: Lower ones come first on the page.
    position: int = 1000


class Methods(NamedTuple):
    """A tool's paragraph of the methods. Papers that it cites as "Liu and Xie 2020" are listed."""

    #: A template of the stored settings, in which ``{response}`` is the transform in words.
    sentence: str = ""
    #: In its place, the function in `_report/methods/` that returns the sentences for a `Part`.
    write: str = ""


@dataclass(frozen=True, kw_only=True)
class Tool:
    """One function of `tl`."""

    #: The function's name, which is also the default key of its result.
    name: str
    step: Step
    #: Lower ones run first. It must exceed that of every tool which this one needs.
    position: int = 1000
    #: The tools whose results it builds on.
    needs: tuple[str, ...] = ()
    replaces: Replaces | None = None
    #: The test whose significant genes it works on. Its step is skipped if there are none.
    genes_from: str = ""
    #: For such a test, the column of `var` that marks those genes.
    significant: str = ""
    #: The keys of `uns` that its step writes; by default its name.
    keys: tuple[str, ...] = ()
    #: The tables and graphs of its chapter; by default a CSV file for each key.
    files: tuple[str, ...] = ()

    flags: tuple[Flag, ...] = ()
    #: Their heading in ``--help``.
    flag_group: str = "analysis"
    #: Options of others that change its result, so that its step is redone when they change.
    heeds: tuple[str, ...] = ()
    #: Options that change it only if they are given, so that a run begun without them resumes.
    heeds_if_given: tuple[str, ...] = ()
    #: Given the options, the columns of `obs` that it reads. If an earlier step writes one, that
    #: step's options change its result too.
    columns: Callable[[Namespace], list[str]] = lambda _: []
    #: For the arguments that other tools have too, the flags that its own messages mean by them.
    spelling: Mapping[str, str] = field(default_factory=dict)
    #: The option with which it needs neither genes nor other tools' results.
    stands_alone_with: str = ""
    #: Another's option with which its step is a default one, and needs no genes. If there are
    #: none, that option does not add the other's step.
    default_with: str = ""
    #: The arguments without a flag that its messages name as cures, for ``--set``.
    settings: tuple[str, ...] = ()
    #: The arguments by which it finds other results, which ``--set`` must leave alone.
    reserved: tuple[str, ...] = ()
    #: Given the AnnData and the options, further arguments for each call that its step makes.
    calls: Callable[[Any, Namespace], list[dict[str, Any]]] = lambda *_: [{}]
    #: Given the AnnData, the options and the keys that the run will write, it refuses before any
    #: work what its step would.
    check: Callable[[Any, Namespace, list[str]], None] = lambda *_: None
    #: If it compares samples, a function to `load` that refuses a cohort before any work. Such a
    #: tool gets only the covariates that describe samples.
    check_cohort: str = ""

    #: A tool that only amends another's result has neither.
    chapter: Chapter | None = None
    methods: Methods | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", self.keys or (self.name,))
        object.__setattr__(self, "files", self.files or tuple(f"{key}.csv" for key in self.keys))
