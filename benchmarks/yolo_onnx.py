"""Writes YOLO26n-sem with random weights as ONNX: `python yolo_onnx.py FILE HEIGHT WIDTH`.

`benchmarks.yolo` runs this in an environment that has ultralytics, offline. The graph ends at the
logits of stride 8, before any upsampling or argmax.
"""

import sys

import torch
from ultralytics.nn.tasks import SemanticSegmentationModel


def main(path: str, height: str, width: str) -> None:
    torch.manual_seed(0)
    model = SemanticSegmentationModel("yolo26n-sem.yaml", nc=19, verbose=False)
    for module in model.modules():  # Without true statistics, its activations fade to nothing.
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0
    with torch.no_grad():
        model.train()(torch.rand(2, 3, 256, 256))
    image = torch.rand(1, 3, int(height), int(width))
    torch.onnx.export(model.eval().fuse(verbose=False), (image,), path, dynamo=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
