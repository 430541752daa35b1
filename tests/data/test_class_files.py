import pytest

from hyperseg_jax.data.labels.class_files import ClassRow, read_class_file
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import write

NAMES = [ClassRow("back ground"), ClassRow("café")]
VALUES = [ClassRow("back ground", 0), ClassRow("café", 7)]
COLOURS = [ClassRow("back ground", None, 0), ClassRow("café", None, 0xFA3253)]
BOTH = [ClassRow("back ground", 0, 0), ClassRow("café", 7, 0xFA3253)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("back ground\ncafé", NAMES),
        ("name\nback ground\ncafé", NAMES),
        ("back ground;\n;\ncafé;", NAMES),
        ("back ground, café", NAMES),
        ("Pixel Value, Class\n0, back ground\n7, café", VALUES),
        ("sep=;\nMy classes;\nid;name;remark\n0;back ground;x\n7.0;café;y", VALUES),
        ("label,name\n0,back ground\n7,café", VALUES),
        ("back ground\t0\ncafé\t7", VALUES),
        ("0 back ground\n7 café", VALUES),
        ("0: back ground\n7: café", VALUES),
        ("# label:color_rgb:parts:actions\nback ground:0,0,0::\ncafé:250,50,83::", COLOURS),
        ("name,r,g,b\nback ground,0,0, 0\ncafé,250, 50,83", COLOURS),
        ("b;g;r;name\n0;0;0;back ground\n83;50;250;café", COLOURS),
        ('class,color\n"back ground","(0, 0, 0)"\ncafé,"(250, 50, 83)"', COLOURS),
        ("0 0 0 back ground\n250 50 83 café", COLOURS),
        ("0 0 0\tback ground\n250 50 83\t\tcafé", COLOURS),
        ("#000000,back ground\n#FA3253,café", COLOURS),
        ("0,back ground,0,0,0\n7,café,250,50,83", BOTH),
        ("id,name,hex\n0,back ground,000000\n7,café,fa3253", BOTH),
        ("back ground:0;0;0::\ncafé:250;50;83::", COLOURS),
        ("# remark\n#1\n#2", [ClassRow("#1"), ClassRow("#2")]),
        ("zone 1\nzone 2", [ClassRow("zone 1"), ClassRow("zone 2")]),
        ("wall\nbed\nperson, someone", [ClassRow(n) for n in ("wall", "bed", "person, someone")]),
        ("background\nlabel\nname", [ClassRow(n) for n in ("background", "label", "name")]),
        ("a:0,0,0::\n7:0,0,9::", [ClassRow("a", None, 0), ClassRow("7", None, 9)]),
    ],
)
def test_text_forms(tmp_path, text, expected):
    assert read_class_file(write(tmp_path / "classes.txt", text), []) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('["back ground", "café"]', NAMES),
        ('{"0": "back ground", "7": "café"}', VALUES),
        ('{"back ground": 0, "café": 7}', VALUES),
        ('{"back ground": [0, 0, 0], "café": "#fa3253"}', COLOURS),
        (
            '{"classes": [{"title": "back ground", "id": 0, "color": "#000000", "more": {}},'
            '{"title": "café", "id": 7, "color": [250, 50, 83]}]}',
            BOTH,
        ),
    ],
)
def test_json_forms(tmp_path, text, expected):
    assert read_class_file(write(tmp_path / "classes.json", text), []) == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = newline.join(["name;r;g;b", "back ground;0;0;0", "café;250;50;83", ""])
    notes = []
    assert read_class_file(write(tmp_path / "a.csv", text, encoding), notes) == COLOURS
    assert bool(notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "", "lists 0 classes"),
        ("a.csv", "name,r,g,b\na,0,0,0\nb,300,0,0", "line 3"),
        ("a.csv", "name,r,g,b\na,0,0", "line 2"),
        ("a.csv", "0,a\n0,b", "'a' and 'b' the same value"),
        ("a.csv", "a,1,2,3\nb,1,2,3", "same colour"),
        ("a.csv", "0,a\n1,b\nc", "has a value"),
        ("a.csv", "a.png,cat\nb.png,dog", "line 1"),
        ("a.json", '[{"name": null, "id": 1}]', "has no name"),
        ("a.json", "{", "as a class list"),
        ("a.json", "[1, 2]", "as a class list"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(HyperSegError, match=message):
        read_class_file(write(tmp_path / name, text), [])


@pytest.mark.parametrize(
    "data",
    ["фон\nдорога".encode("cp1251"), "背景\n道路".encode("gbk"), "café\n".encode() + b"\xe9"],
)
def test_other_code_pages_are_refused(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(HyperSegError, match="Save it as UTF-8"):
        read_class_file(tmp_path / "a.txt", [])


def test_a_labelmap_that_a_spreadsheet_has_quoted(tmp_path):
    path = tmp_path / "labelmap.txt"
    path.write_text('# label:color_rgb:parts:actions\n"background:0,0,0::"\n"tool:250,50,83::"\n')
    assert read_class_file(path, []) == [("background", None, 0), ("tool", None, 0xFA3253)]
