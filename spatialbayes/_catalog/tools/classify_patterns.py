"""The shapes of spatial genes, which join the table of their test."""

from ..record import Step, Tool

TOOL = Tool(
    name="classify_patterns",
    step=Step("classes", "Classifying patterns", by_default=True),
    position=20,
    genes_from="spatial_de",
    keys=("spatial_de",),
    # The significant genes, and not all that the command was asked to analyse.
    calls=lambda *_: [{"genes": None, "mask_var": None}],
)
