"""Lines and numbers from a file, however it was compressed or encoded."""

from monoincl.formats.text import PLAIN_NUMBER, fault, lines_of, plain_number

__all__ = ["PLAIN_NUMBER", "fault", "lines_of", "plain_number"]
