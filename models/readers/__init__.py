"""Readers for the models' data: LIBSVM, CSV tables, CSV prices and TNTP road networks.

A file may be compressed, and saved as Windows or a spreadsheet saves it. What cannot be read
without a guess raises a ``ModelError`` that names the file, the line and the cause.
"""

from .libsvm import read_libsvm
from .prices import read_prices
from .tables import read_examples, read_table
from .tntp import Network, read_tntp

__all__ = ["Network", "read_examples", "read_libsvm", "read_prices", "read_table", "read_tntp"]
