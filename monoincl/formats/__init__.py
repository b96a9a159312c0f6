"""Readers for the file formats of the field."""

from monoincl.formats.smps import read_smps
from monoincl.formats.tntp import Network, read_tntp

__all__ = ["Network", "read_smps", "read_tntp"]
