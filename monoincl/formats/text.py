"""Lines and numbers from a file, however it was compressed or encoded."""

import bz2
import codecs
import gzip
import lzma
import math
import re
import unicodedata
from pathlib import Path

from monoincl.errors import ModelError

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def lines_of(path: str | Path) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    return [(number, line.strip(" ")) for number, line in indented_lines_of(path)]


def indented_lines_of(path: str | Path) -> list[tuple[int, str]]:
    """For formats in which a line's columns matter."""
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", _text(path)))
    lines = enumerate(re.split(r"\r*\n|\r", text.replace("\u2212", "-")), start=1)
    filled = [(number, line) for number, line in lines if line.strip()]
    if not filled:
        raise ModelError(f"{path} is empty.")
    return filled


def plain_number(text: str, path: str | Path, number: int) -> float:
    if not PLAIN_NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        cause = f"`{text}` is not a number such as 1234.5" if text else "a value is missing"
        raise fault(path, number, f"{cause}. Correct it, or remove the row")
    return float(text)


def fault(path: str | Path, number: int, cause: str) -> ModelError:
    return ModelError(f"{path}, line {number}: {cause}.")


def _text(path: str | Path) -> str:
    try:
        raw = Path(path).read_bytes()
        for magic, module in _COMPRESSIONS.items():
            if raw.startswith(magic):
                raw = module.decompress(raw)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ModelError(f"{path} is a workbook or an archive. Save the table as CSV.")
        for mark, encoding in _MARKS.items():
            if raw.startswith(mark):
                return raw.decode(encoding)
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    except (OSError, EOFError, lzma.LZMAError, UnicodeDecodeError) as error:
        raise ModelError(f"{path} cannot be read: {error}.") from None
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong guess can only misspell a name.
        return raw.decode("cp1252", errors="replace")
