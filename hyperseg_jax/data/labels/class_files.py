"""Class lists: names one to a line, CVAT's labelmap.txt, tables of codes, JSON and data.yaml."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.data.labels.label_set import MAX_CLASSES
from hyperseg_jax.data.readers.annotations.entries import class_name, essential
from hyperseg_jax.data.readers.text_files import read_lines, read_text, read_yaml, split_fields
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import pack
from hyperseg_jax.media.picture_files import file_bytes

IGNORED_NAME = "__ignore__"
"""labelme's name for what is neither learnt nor scored."""
_FILE_NAME = re.compile(
    r"_?(class(es)?([_-]?(names?|dict|list|map|colou?rs))?(_seg)?|labels|id2label"
    r"|label[_-]?(names|map|colou?rs))\.(txt|csv|tsv|json)"
)
_COLUMNS = {
    "name": "(class|label|category)?(name|title)s?|class(es)?|labels?|category",
    "value": "(pixel|class|label|mask|gr[ae]y)?(value|id|index|idx|number)|pixel",
    "colour": "(hex|rgb)?(colou?r|hex|rgb)(rgb|hex|code|values?)?",
    "r": "r|red",
    "g": "g|green",
    "b": "b|blue",
}
_INTEGER = re.compile(r"[+-]?\d{1,10}(?:[.,]0+)?")
_HEX = re.compile("#([0-9a-fA-F]{6})(?:[fF]{2})?")
_FORMS = "Give each class a line such as 'road', '3,road', 'road,128,64,128' or 'road,#804080'."
SUFFIXES = (".yaml", ".yml")
_USUAL_NAMES = ("data", "dataset")
_SNIFFED_BYTES = 2**20


class ClassRow(NamedTuple):
    """A class as a file lists it. Its colour is 0xRRGGBB."""

    name: str
    value: int | None = None
    colour: int | None = None


def is_class_file(path: Path) -> bool:
    """Whether the file has a name that class lists usually have."""
    return bool(_FILE_NAME.fullmatch(path.name.lower()))


def read_class_file(path: Path, notes: list[str]) -> list[ClassRow]:
    """The classes in the file's order. Either all of them have a value, or none; colours alike."""
    read = _json_rows if path.suffix.lower() == ".json" else _text_rows
    rows = (_yaml_rows if has_names(path) else read)(path, notes)
    if not 0 < len(rows) <= MAX_CLASSES:
        raise HyperSegError(f"{path} lists {len(rows):,} classes, not 1 to {MAX_CLASSES:,}.")
    for field in ("value", "colour"):
        owners: dict[int | None, str] = {}
        for row in rows:
            code = getattr(row, field)
            if (code is None) != (getattr(rows[0], field) is None):
                raise HyperSegError(
                    f"{path}: only one of '{rows[0].name}' and '{row.name}' has a {field}. {_FORMS}"
                )
            matters = code is not None and (field == "value" or row.value is None)
            if matters and owners.setdefault(code, row.name) != row.name:
                raise HyperSegError(
                    f"{path} gives '{owners[code]}' and '{row.name}' the same {field}. Change one."
                )
    return rows


def _yaml_rows(path: Path, notes: list[str]) -> list[ClassRow]:
    """Names that are numbered from 0 are a plain list, which may fit the masks in other ways."""
    settings = read_yaml(path, notes)
    values = mask_values(path, settings) if isinstance(settings, dict) else []
    is_plain = all(value == at and name for at, (value, name) in enumerate(values))
    return [ClassRow(name or IGNORED_NAME, None if is_plain else value) for value, name in values]


def _text_rows(path: Path, notes: list[str]) -> list[ClassRow]:
    lines = [(n, line) for n, line in read_lines(path, notes) if not _is_comment(line)]
    delimiter = _delimiter([line for _, line in lines])
    table = [(number, split_fields(line, delimiter)) for number, line in lines]
    if delimiter == ":":  # A spreadsheet quotes such a line whole, for its commas.
        table = [(n, split_fields(row[0], ":") if len(row) == 1 else row) for n, row in table]
    columns: dict[str, int] = {}
    for position, (_, fields) in enumerate(table[:5]):  # A title may stand above the header.
        if columns := _header(fields, is_only_column=delimiter == "\n" and position == 0):
            table = [row for row in table[position + 1 :] if row[1] != fields]
            break
    if not columns and len(table) == 1 and not re.search(r"\b\d|#", lines[0][1]):
        return [ClassRow(name) for name in table[0][1] if name]
    if not columns and delimiter == "\n":
        table = _split_at_spaces(table)
    rows = []
    for number, fields in table:
        try:
            rows.append(_by_header(fields, columns) if columns else _by_content(fields))
        except (ValueError, IndexError):
            raise HyperSegError(
                f"{path}, line {number}: cannot read {fields} as a class. {_FORMS}"
            ) from None
    return rows


def _is_comment(line: str) -> bool:
    """A class may be called "#1", and dropping it would renumber the rest."""
    return bool(re.match(r'"?#(\s|#|$)', line))


def _delimiter(lines: list[str]) -> str:
    """The first separator that most lines have; a line break if there is just one column."""
    if 2 * sum(line.count(":") >= 3 for line in lines) > len(lines):
        return ":"  # CVAT's, whose colours have separators of their own.
    for delimiter in "\t;|:,":
        if 2 * sum(len(split_fields(line, delimiter)) > 1 for line in lines) > len(lines):
            return delimiter
    return "," if len(lines) == 1 and "," in lines[0] else "\n"


def _header(fields: list[str], is_only_column: bool) -> dict[str, int]:
    columns: dict[str, int] = {}
    for position, field in enumerate(fields):
        word = re.sub("[^a-z]", "", field.lower())
        role = next((role for role, words in _COLUMNS.items() if re.fullmatch(words, word)), "")
        # In "label,name" and "class,name" the first column holds the values.
        if role == "name" and "name" in columns and word.endswith("name"):
            columns.setdefault("value", columns.pop("name"))
        if role:
            columns.setdefault(role, position)
    if is_only_column:  # "label" may well be a class.
        return columns if "name" in columns and "label" not in fields[0].lower()[-6:] else {}
    return columns if "name" in columns and len(columns) > 1 else {}


def _split_at_spaces(table: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """For "64 128 64 Animal" and "0 background". Names such as "zone 1" stay whole."""
    code = r"\d+\s+\d+\s+\d+|#\w{6}"
    for pattern in (rf"((?:\d+\s+)?(?:{code})|\d+)\s+(\D.*)", rf"(.*?\D)\s+({code})"):
        found = [re.fullmatch(pattern, fields[0]) for _, fields in table]
        if all(found):
            return [(n, list(m.groups())) for (n, _), m in zip(table, found, strict=True) if m]
    return table


def _by_header(fields: list[str], columns: dict[str, int]) -> ClassRow:
    value = _integer(fields[columns["value"]]) if "value" in columns else None
    colour = None
    if {"r", "g", "b"} <= columns.keys():
        colour = _colour([fields[columns[channel]] for channel in "rgb"])
    elif "colour" in columns:
        at = columns["colour"]  # An unquoted "r,g,b" spills into the next fields.
        spills = _INTEGER.fullmatch(fields[at].lstrip("([")) and len(fields[at]) < 6
        colour = _colour(",".join(fields[at : at + 3]) if spills else fields[at])
    if not fields[columns["name"]]:
        raise ValueError(fields)
    return ClassRow(fields[columns["name"]], value, colour)


def _by_content(fields: list[str]) -> ClassRow:
    """A name, with a value, a colour, or a value and then a colour."""
    fields = [field for field in fields if field]
    if len(fields) == 1:
        return ClassRow(fields[0])
    names, numbers, colour = [], [], None
    for field in fields:
        parts = [field] if _INTEGER.fullmatch(field) else _parts(field)
        if parts and all(_INTEGER.fullmatch(part) or _HEX.fullmatch(part) for part in parts):
            numbers += [part for part in parts if not _HEX.fullmatch(part)]
            colour = next((_colour(part) for part in parts if _HEX.fullmatch(part)), colour)
        else:
            names.append(field)
    if not names and len(fields) > 1:  # Classes that are called by numbers, as in "7:128,0,0".
        names.append(numbers.pop(0 if len(numbers) > 2 else -1))
    if colour is None and len(numbers) >= 3:
        numbers, colour = numbers[:-3], _colour(numbers[-3:])
    if len(numbers) > 1 or (colour is None and not numbers):
        raise ValueError(fields)
    return ClassRow(names[0], _integer(numbers[0]) if numbers else None, colour)


def _parts(text: str) -> list[str]:
    return re.findall(r"[^\s,;()\[\]]+", text)


def _integer(text: object) -> int:
    if not _INTEGER.fullmatch(str(text)):
        raise ValueError(text)
    return int(re.split("[.,]", str(text))[0])


def _colour(given: str | list[Any]) -> int:
    if isinstance(given, str):
        if found := _HEX.fullmatch("#" + given.removeprefix("#")):
            return int(found[1], 16)
        given = _parts(given.removeprefix("rgb"))
    red, green, blue = map(_integer, given)
    if not all(0 <= channel <= 255 for channel in (red, green, blue)):
        raise ValueError(given)
    return pack((red, green, blue))


def _json_rows(path: Path, notes: list[str]) -> list[ClassRow]:
    text = read_text(path, notes)
    try:
        listed = json.loads(text)
        for key in ("classes", "labels", "categories", "id2label", "names"):
            if isinstance(listed, dict) and isinstance(listed.get(key), list | dict):
                listed = listed[key]
        if isinstance(listed, dict):
            return [_json_entry(key, item) for key, item in listed.items()]
        return [_json_item(item) for item in listed]
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise HyperSegError(
            f"Cannot read {path} as a class list ({error}). It should hold a list of names, or of "
            'objects such as {"name": "road", "id": 3, "color": "#804080"}.'
        ) from None


def _json_entry(key: str, item: Any) -> ClassRow:
    if isinstance(item, dict):
        return _json_item(item | {"id" if _INTEGER.fullmatch(key) else "name": key})
    return _by_content([key, ",".join(map(str, item)) if isinstance(item, list) else str(item)])


def _json_item(item: Any) -> ClassRow:
    if isinstance(item, str) and item.strip():
        return ClassRow(item.strip())
    if not isinstance(item, dict):
        raise ValueError(f"{item!r} is no class")
    item = {key: value for key, value in item.items() if value is not None}
    fields = [",".join(map(str, v)) if isinstance(v, list) else str(v) for v in item.values()]
    columns = _header(list(item), is_only_column=False) or _header(list(item), is_only_column=True)
    if "name" not in columns:
        raise ValueError(f"{item} has no name")
    return _by_header([field.strip() for field in fields], columns)


def usual_descriptions(files: list[Path]) -> list[Path]:
    """The YAML files called data or dataset; all of them if none is."""
    return [file for file in files if file.stem.casefold() in _USUAL_NAMES] or files


def descriptions_among(files: Iterable[Path]) -> list[Path]:
    """The YAML files that name classes."""
    return usual_descriptions([file for file in files if has_names(file)])


def has_names(file: Path) -> bool:
    """Whether it is YAML with the key `names` at its top."""
    if file.suffix.lower() not in SUFFIXES:
        return False
    try:
        text = file_bytes(file, _SNIFFED_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    except HyperSegError:
        return False
    return bool(re.search(rb"""(?m)(?:^|\r|[{,]\s*)["']?names["']?\s*:""", text))


def listed_names(file: Path, settings: dict[str, Any]) -> dict[int, str]:
    """The name of each class number, from a list or a mapping."""
    listed = settings.get("names") or []
    with essential(file, "'names'"):
        pairs = list(listed.items() if isinstance(listed, dict) else enumerate(listed))
        if isinstance(listed, str) or not all(str(number).isdecimal() for number, _ in pairs):
            raise ValueError("it is no list of names, nor a mapping from numbers to names")
        return dict(sorted((int(number), class_name(name)) for number, name in pairs))


def mask_values(file: Path, settings: dict[str, Any]) -> list[tuple[int, str | None]]:
    """Each value of the masks with its class, or None if ignored, after any `label_mapping`."""
    names = listed_names(file, settings)
    with essential(file, "'label_mapping'"):
        targets: dict[int, int | None] = {number: number for number in names}
        for value, target in (settings.get("label_mapping") or {}).items():
            number = None if target == "ignore_label" else int(target)
            if number not in (*names, None, 255):
                raise ValueError(f"{value} becomes {number}, which is not among the 'names'")
            targets[int(value)] = number if number in names else None
    ranked = sorted(targets.items(), key=lambda item: (item[1] is None, item[1] or 0, item[0]))
    return [(value, None if number is None else names[number]) for value, number in ranked]
