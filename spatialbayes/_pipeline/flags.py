"""Messages, which speak Python, in the words of the command."""

import re

from .._catalog import TOOLS

_SHARED = (
    "layer", "library_key", "spatial_key", "size_factors", "coordinates", "table_key", "genes_in",
    "decimal", "encoding", "sheet", "bin_size", "covariates", "transform", "genes", "gene_symbols",
    "min_qv",
)  # fmt: skip
#: The option for each argument that has one.
_FLAGS = {name: name for name in _SHARED} | {
    flag.argument or flag.name: flag.name for tool in TOOLS.values() for flag in tool.flags
}
#: The arguments that messages name as cures, and that have no option.
_SETTINGS = {"mask_var", "method", "n_draws", "n_warmup", "n_neighbors"}.union(
    *(tool.settings for tool in TOOLS.values())
)


def with_flags(message: str) -> str:
    """Name Python's arguments as the command's options."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").strip("'")
        if name in _FLAGS:
            return f"--{_FLAGS[name].replace('_', '-')} {value}".strip()
        return f"--set {name}={value or '…'}" if name in _SETTINGS else match[0]

    message = re.sub(r"`del adata\.obs\['[^']*'\]`", "--all-spots", message)
    return re.sub(r"`(\w+)(?:=([^`]*))?`", flag, message)
