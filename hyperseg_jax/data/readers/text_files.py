"""Reads text, JSON, XML and YAML however they were saved, as plain data and within limits."""

import codecs
import csv
import json
import re
import stat
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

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
MAX_DOCUMENT_BYTES = 2048 * 2**20
"""COCO's instances_train2017.json is about a quarter of this."""
MAX_YAML_BYTES = 2**20
MAX_DEPTH = 100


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


def read_json(
    path: Path, notes: list[str], compact: Callable[[dict[str, Any]], Any] | None = None
) -> Any:
    """`compact` is given each object as soon as it is parsed, and returns what to keep of it."""
    text = read_text(path, notes, MAX_DOCUMENT_BYTES)
    try:
        document = json.loads(text, object_hook=compact)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise _malformed(path, "JSON", where, error.msg) from None
    except ValueError:
        raise _malformed(path, "JSON", "in a number", "thousands of digits") from None
    except RecursionError:
        raise _too_deep(path) from None
    level = [document]
    for _ in range(MAX_DEPTH + 1):
        inside = (item.values() if type(item) is dict else item for item in _containers(level))
        if not (level := [item for items in inside for item in _containers(items)]):
            return document
    raise _too_deep(path)


def read_xml(path: Path, notes: list[str]) -> ElementTree.Element:
    """The root element. Entities cannot be declared, so none is expanded or fetched."""
    builder, parser, depth = ElementTree.TreeBuilder(), expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise _too_deep(path)
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: Any) -> None:
        raise HyperSegError(
            f"{path}, line {parser.CurrentLineNumber}: a DOCTYPE can declare entities, which are "
            "never expanded. Remove it."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse
    parser.buffer_text = True
    try:
        parser.Parse(read_text(path, notes, MAX_DOCUMENT_BYTES).lstrip(), True)
    except expat.ExpatError as error:
        where = f"line {error.lineno}, column {error.offset + 1}"
        raise _malformed(path, "XML", where, expat.ErrorString(error.code)) from None
    return builder.close()


def read_yaml(path: Path, notes: list[str]) -> Any:
    """Every scalar stays text, so classes may be called `no` or `007`. Tags are refused."""
    import yaml

    text, depth = read_text(path, notes, MAX_YAML_BYTES), 0
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            if tag := getattr(event, "tag", None):
                where = f"line {event.start_mark.line + 1 if event.start_mark else 1}"
                raise HyperSegError(f"{path}, {where}: the YAML tag {tag} is refused. Remove it.")
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise _too_deep(path)
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"line {mark.line + 1}, column {mark.column + 1}" if mark else "in its text"
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise _malformed(path, "YAML", where, str(cause)) from None


def _containers(items: Any) -> list[Any]:
    return [item for item in items if type(item) in (dict, list)]


def _malformed(path: Path, language: str, where: str, cause: str) -> HyperSegError:
    return HyperSegError(
        f"{path}, {where}: not valid {language} ({cause}). Correct it, or export it again."
    )


def _too_deep(path: Path) -> HyperSegError:
    return HyperSegError(
        f"{path} is nested past the limit of {MAX_DEPTH} levels. Export the annotations again."
    )


def syntax_fault(path: Path) -> str:
    """Why a JSON or XML file cannot be parsed; empty if it can, or is neither."""
    try:
        if path.suffix.lower() in (".json", ".xml"):
            (read_json if path.suffix.lower() == ".json" else read_xml)(path, [])
    except HyperSegError as error:
        return str(error)
    return ""
