"""Messages, which speak Python, in the words of the command."""

import re

_FLAGS = (
    "layer", "library_key", "spatial_key", "size_factors", "coordinates", "table_key", "genes_in",
    "decimal", "encoding", "sheet", "bin_size", "covariates", "transform", "genes", "gene_symbols",
    "n_factors", "n_domains", "n_patterns", "n_modules", "groupby", "reference", "min_qv",
)  # fmt: skip
#: The arguments whose option has another name.
_RENAMED = {
    "condition_key": "condition",
    "replicate_key": "replicate",
    "cell_type_key": "cell_types",
}
#: The arguments that messages name as cures, and that have no option of their own.
_SETTINGS = (
    "mask_var", "method", "background", "min_fraction", "n_draws", "n_warmup", "n_neighbors",
    "max_locations", "spatial_prior", "n_nonspatial", "n_clusters", "n_eigenvectors",
    "section_means", "prior", "center", "amplitudes", "tests",
)  # fmt: skip


def with_flags(message: str) -> str:
    """Name Python's arguments as the command's options."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").strip("'")
        if name in _FLAGS or name in _RENAMED:
            return f"--{_RENAMED.get(name, name).replace('_', '-')} {value}".strip()
        return f"--set {name}={value or '…'}" if name in _SETTINGS else match[0]

    message = re.sub(r"`del adata\.obs\['[^']*'\]`", "--all-spots", message)
    return re.sub(r"`(\w+)(?:=([^`]*))?`", flag, message)
