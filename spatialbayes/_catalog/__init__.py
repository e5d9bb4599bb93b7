"""A record for each tool, from which the command, the report and the common tests work.

Nothing here imports anything heavy, since ``--help`` reads every record.
"""

from collections.abc import Iterable
from importlib import import_module
from pkgutil import iter_modules

from . import tools as _modules
from .record import Tool

_RECORDS: list[Tool] = [
    import_module(f".{module.name}", _modules.__name__).TOOL
    for module in iter_modules(_modules.__path__)
]
#: By name, in the order of the analysis.
TOOLS = {tool.name: tool for tool in sorted(_RECORDS, key=lambda tool: tool.position)}
#: The tools of each step of the command.
STEPS = {
    step.name: [tool for tool in TOOLS.values() if tool.step == step]
    for step in (tool.step for tool in TOOLS.values())
}


def with_needs(tools: Iterable[Tool]) -> list[Tool]:
    """Return the tools with all that their steps need, in the order to run them."""
    steps = {tool.step for tool in tools}
    for tool in reversed(TOOLS.values()):
        if tool.step in steps:
            steps |= {TOOLS[name].step for name in (*tool.needs, tool.genes_from) if name}
    return [tool for tool in TOOLS.values() if tool.step in steps]
