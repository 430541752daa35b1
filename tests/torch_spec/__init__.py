"""HyperSeg in plain PyTorch, to be read beside the paper. It shares no code with the package.

Modules are named so that `state_dict` has the keys of the authors' checkpoints.
"""

from .losses import bootstrapped_cross_entropy, cross_entropy
from .model import PRESETS, Config, HyperSeg, fold_batch_norms

__all__ = [
    "PRESETS",
    "Config",
    "HyperSeg",
    "bootstrapped_cross_entropy",
    "cross_entropy",
    "fold_batch_norms",
]
