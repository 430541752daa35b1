"""Parses JSON, XML and YAML as plain data, within limits, and says where they are malformed."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from hyperseg_jax.data.readers.text import read_text
from hyperseg_jax.errors import HyperSegError

MAX_DOCUMENT_BYTES = 2048 * 2**20
"""COCO's instances_train2017.json is about a quarter of this."""
MAX_YAML_BYTES = 2**20
MAX_DEPTH = 100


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
