"""Readers for the file formats of the field."""

from monoincl.formats.tntp import Network, read_tntp

__all__ = ["Network", "read_tntp"]
