"""What ``spatialbayes run`` does."""

from .runner import run

__all__ = ["run"]
