"""Reading and writing models: Orbax, PyTorch checkpoints, ONNX, and downloads."""
