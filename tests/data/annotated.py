"""Writes one small scene in each annotation format: a weed that lies on a crop."""

import csv
import io
import json

import numpy as np

from tests.data.helpers import SIZE, photo, save, write

HEIGHT, WIDTH = SIZE
NAMES = ("background", "crop", "wéed")
BOXES = {"crop": (4, 5, 30, 25), "wéed": (20, 18, 40, 30)}
FORMATS = ("coco", "yolo", "labelme", "via", "via.csv", "cvat")


def corners(box):
    left, top, right, bottom = box
    return [[left, top], [right, top], [right, bottom], [left, bottom]]


def expected(kind):
    """labelme, YOLO and VIA fill the pixels of the outline too."""
    mask, extra = np.zeros(SIZE, np.int16), kind not in ("coco", "cvat")
    for index, (left, top, right, bottom) in enumerate(BOXES.values(), 1):
        mask[top : bottom + extra, left : right + extra] = index
    return mask


def coco(pictures, outlines=None, categories=((3, "crop"), (9, "wéed"))):
    outlines = outlines or [[np.ravel(corners(box)).tolist()] for box in BOXES.values()]
    images = [
        {"id": 10 + i, "file_name": name, "height": HEIGHT, "width": WIDTH}
        for i, name in enumerate(pictures)
    ]
    objects = [
        {"image_id": image["id"], "category_id": key, "segmentation": outline}
        for image in images
        for (key, _), outline in zip(categories, outlines, strict=False)
    ]
    return {
        "images": images,
        "annotations": [{"id": 100 + i, **item} for i, item in enumerate(objects)],
        "categories": [{"id": key, "name": name} for key, name in categories],
    }


def labelme(picture, shapes=None, **more):
    shapes = shapes or [{"label": name, "points": corners(box)} for name, box in BOXES.items()]
    return {
        "shapes": shapes,
        "imagePath": picture,
        "imageHeight": HEIGHT,
        "imageWidth": WIDTH,
    } | more


def via_regions():
    return [
        {
            "shape_attributes": {"name": "polygon", "all_points_x": x, "all_points_y": y},
            "region_attributes": {"plant": name},
        }
        for name, box in BOXES.items()
        for x, y in [np.transpose(corners(box)).tolist()]
    ]


def via(pictures, regions=None):
    regions = via_regions() if regions is None else regions
    return {f"{name}1": {"filename": name, "size": 1, "regions": regions} for name in pictures}


def via_table(pictures):
    table = io.StringIO()
    rows = [["filename", "file_size", "region_shape_attributes", "region_attributes"]]
    rows += [
        [name, 1, *(json.dumps(part, ensure_ascii=False) for part in region.values())]
        for name in pictures
        for region in via_regions()
    ]
    csv.writer(table, lineterminator="\n").writerows(rows)
    return table.getvalue()


def cvat(pictures, shapes=None):
    shapes = shapes or "".join(
        f'<polygon label="{name}" points="{";".join(f"{x},{y}" for x, y in corners(box))}"/>\n'
        for name, box in BOXES.items()
    )
    labels = "".join(f"<label><name>{name}</name></label>" for name in BOXES)
    images = "".join(
        f'<image name="{name}" width="{WIDTH}" height="{HEIGHT}">\n{shapes}</image>\n'
        for name in pictures
    )
    meta = f"<meta><task><labels>{labels}</labels></task></meta>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n{meta}\n{images}</annotations>'


def yolo_lines():
    fractions = [(np.add(corners(box), 0.5) / (WIDTH, HEIGHT)).ravel() for box in BOXES.values()]
    return "".join(f"{i} {' '.join(map(str, values))}\n" for i, values in enumerate(fractions))


def dump(path, document):
    return write(path, json.dumps(document, indent=1, ensure_ascii=False))


def make(root, kind, folder="images/", count=3):
    """Returns the annotation files, which name the pictures as being in `folder`."""
    names = [f"{folder}{number}.png" for number in range(count)]
    for number in range(count):
        save(root / f"images/{number}.png", photo(number))
    if kind == "labelme":
        return [dump(root / f"{i}.json", labelme(name)) for i, name in enumerate(names)]
    if kind == "yolo":
        texts = [write(root / f"labels/{i}.txt", yolo_lines()) for i in range(count)]
        return [*texts, write(root / "data.yaml", f"train: {folder}\nnames: [crop, wéed]\n")]
    if kind in ("cvat", "via.csv"):
        name, text = ("annotations.xml", cvat) if kind == "cvat" else ("via.csv", via_table)
        return [write(root / name, text(names))]
    return [dump(root / "annotations.json", (coco if kind == "coco" else via)(names))]
