"""Results as one page, and the tables and figures that it is made of."""

from .page import report

__all__ = ["report"]
