"""The manual's tables, made from the file of figures."""

import re
from pathlib import Path

from spatialbayes._runtime.files import replacing

from .tables import line

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARKER = re.compile(r"^<!-- (\w+\.\w+) -->$", re.MULTILINE)
_END = "<!-- end -->"


def _block(block):
    if isinstance(block, str):
        return block
    names, *rows = block
    return "\n".join(map(line, [names, ["---"] * len(names), *rows]))


def _source(study, entry):
    changed = " with uncommitted changes" if entry["dirty"] else ""
    peers = ", ".join(f"{name} {version}" for name, version in entry["peers"].items())
    return f"*`{study}` at commit {entry['commit']}{changed}{peers and f'; {peers}'}.*"


def _section(study, entry):
    if entry is None:
        return f"*`{study}` has no recorded run.*"
    return "\n\n".join([*map(_block, entry["blocks"]), _source(study, entry)])


def rendered(page, figures):
    """Return the page with each study's figures between its marker and the next `_END`."""
    opening, *parts = MARKER.split(page)
    for study, text in zip(parts[::2], parts[1::2], strict=True):
        if _END not in text:
            raise ValueError(f"The marker of {study} needs a line {_END} before the next marker.")
        opening += f"<!-- {study} -->\n\n{_section(study, figures.get(study))}\n\n"
        opening += text[text.index(_END) :]
    return opening


def rewrite(figures, path=PAGE):
    page = rendered(path.read_text("utf-8"), figures)
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", newline="\n")
