"""Files in and out."""

from ._read import read

__all__ = ["read"]
