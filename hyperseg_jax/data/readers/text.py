"""Reads the text files that people and their tools write, however they were saved."""

import codecs
import csv
import re
import stat
import unicodedata
from pathlib import Path

from hyperseg_jax.errors import HyperSegError

MAX_TEXT_BYTES = 256 * 2**20
# How other code pages, and UTF-8 with a damaged byte, look when read as Windows-1252.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|Ã[\xa0-\xbf]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, notes: list[str], limit: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, -16 or -32, with or without a mark; otherwise Windows-1252, which `notes` is told.

    XML may declare any encoding.
    """
    try:
        if not stat.S_ISREG((status := path.stat()).st_mode):
            raise HyperSegError(f"{path} is not a file. Check the path.")
        if status.st_size > limit:
            raise HyperSegError(
                f"{path} is past the limit of {limit >> 20:,} MiB for such a file. Split it."
            )
        data = path.read_bytes()
    except OSError as error:
        raise HyperSegError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if "\0" in text or (encoding == "cp1252" and _NOT_WESTERN.search(text)):
            break
        if encoding == "cp1252":
            notes.append(
                f"{path} is not UTF-8 and was read as Windows-1252. "
                "If names look wrong, save it as UTF-8."
            )
        return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))
    raise HyperSegError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def read_lines(path: Path, notes: list[str]) -> list[tuple[int, str]]:
    """The numbered, trimmed lines, without the empty ones and Excel's `sep=` line."""
    lines = enumerate((line.strip() for line in read_text(path, notes).splitlines()), 1)
    return [
        (number, line)
        for number, line in lines
        if line.strip(',;|" \t') and not (line.lower().startswith("sep=") and len(line) <= 5)
    ]


def split_fields(line: str, delimiter: str) -> list[str]:
    """The trimmed fields of one line of CSV. With a line break as `delimiter`, there is one."""
    delimiter = delimiter.replace("\n", "\0")  # Python 3.13 refuses a line break.
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if 16 * data.count(0) > len(data):
        return ("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be",)
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.:-]+)""", data[:200])
    name = declared[1].decode() if declared else "utf-8"
    # A file that was saved again as UTF-8 often keeps its old declaration.
    return "utf-8", *([] if name.lower().startswith("utf") else [name]), "cp1252"
