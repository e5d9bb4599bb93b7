"""One module for each tool, with its record as ``TOOL``."""
