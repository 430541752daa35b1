"""Small models with lively weights, and the same models in the PyTorch specification."""

import dataclasses

import numpy as np

from hyperseg_jax import ModelSpec, Segmenter
from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.formats.torch_names import torch_layout, torch_names
from hyperseg_jax.models.variables import flatten, initial_variables, unflatten
from tests.reference import weights

TINY = ModelSpec(
    num_classes=5,
    backbone="efficientnet-tiny",
    skip_ratios=(1.0, 0.5, 0.5, 0.25, 0.25),
    block_widths=(12, 10, 8, 6),
    mapper_groups=(8, 4, 4, 2, 2),
)
LIKE_VOC = {
    "context": "wide",
    "halo": "hidden",
    "context_steps": 2,
    "block_kernels": (1, 3, 3, 3, 3, 3),
    "block_widths": (12, 10, 8, 6, 7),
    "mapper_groups": (4,) * 6,
}
VARIANTS = {
    "plain": {},
    "release_wiring": {"wiring": "release", "num_classes": 2},
    "wide_hidden_halo": LIKE_VOC,
    "shared_mapper_two_steps": {"mapper_groups": (8, 4, 2), "context_steps": 2, "num_classes": 300},
    "residual_block": {"num_classes": 16},
    "mapper_bias": {"mapper_bias": True},
    "ordinary": {"decoder": "ordinary"},
    "grid_1": {"patch_grid": 1, "context": "none", "positional_encoding": False},
    "grid_2": {"patch_grid": 2},
    "grid_4": LIKE_VOC | {"patch_grid": 4, "positional_encoding": False},
    "grid_8": LIKE_VOC | {"patch_grid": 8, "positional_encoding": False},
    "grid_16": {"patch_grid": 16},
    "lite1": {"backbone": "efficientnet-lite1"},
    "b2": {"backbone": "efficientnet-b2"},
    "resnet18": {"backbone": "resnet18"},
    "pspnet18": {"backbone": "pspnet18"},
    "pspnet50": {"backbone": "pspnet50", "context": "none"},
}


def variant(name):
    return dataclasses.replace(TINY, **VARIANTS[name])


def lively_variables(spec, seed=0):
    """No norm is the identity, and activations neither die nor explode."""
    rng, deep = np.random.default_rng(seed), "tiny" not in spec.backbone

    def vary(path, x):
        if x.ndim > 1:
            return x * np.float32(2)
        low, high = (0.7, 1.3) if path.endswith(("scale", "var")) else (-0.3, 0.3)
        if deep and path.endswith("scale"):
            low, high = 0.3, 0.7
        return rng.uniform(low, high, x.shape).astype(np.float32)

    flat = {k: vary(k, x) for k, x in flatten(initial_variables(spec, seed)).items()}
    if deep:  # Without true statistics its activations grow until rounding decides the result.
        import torch

        twin = torch_twin(spec, unflatten(flat))
        for module in twin.modules():
            module.momentum = 1.0
        with torch.no_grad():
            twin(torch.tensor(weights.images(4, 128, 128, 99)).permute(0, 3, 1, 2), dropout=False)
        state, names = twin.state_dict(), torch_names(spec, "hyperseg_v1_0")
        flat |= {k: state[names[k]].numpy() for k in flat if k.startswith("batch_stats")}
    return unflatten(flat)


def segmenter(spec=TINY, size=(64, 128), **how):
    card = ModelCard(spec, LabelSet.numbered(spec.num_classes), Preprocessing(size, **how))
    return Segmenter(card, lively_variables(spec))


def family_of(spec):
    if spec.context == "wide":
        return "v0_1"
    return "unify" if len(spec.mapper_groups) < len(spec.block_kernels) else "v1_0"


def torch_state(spec, variables):
    """`variables` under the keys, and in the layouts, of the specification."""
    family = "hyperseg_" + family_of(spec).replace("unify", "v1_0_unify")
    names, flat = torch_names(spec, family), flatten(variables)
    state = {names[path]: torch_layout(np.asarray(x)) for path, x in flat.items()}
    for i, mapper in enumerate(spec.mappers):
        key = names[f"params/decoder/{mapper.name}"]
        if spec.decoder == "ordinary":
            ((level, shape),), row = mapper.blocks, state.pop(key).ravel()
            for k, (name, layer) in enumerate(shape.layers.items()):
                size = layer.outputs, layer.inputs, layer.kernel, layer.kernel
                state[f"decoder.level_{i}.0.{k}.0.weight"] = row[layer.start : layer.stop].reshape(
                    size
                )
                for old in [key for path, key in names.items() if f"/m_{level}/{name}/" in path]:
                    state[f"decoder.level_{i}.0.{k}.1.{old.rpartition('.')[2]}"] = state.pop(old)
        elif mapper.bias:
            state[key[: -len("weight")] + "bias"] = state[key][:, -1, 0, 0]
            state[key] = state[key][:, :-1]
    return state


def torch_twin(spec, variables):
    import torch  # Here, so that tests without it can use the other helpers.

    from tests import torch_spec

    dynamic = spec.decoder == "dynamic"
    config = torch_spec.Config(
        family=family_of(spec),
        backbone=spec.backbone.removeprefix("efficientnet-"),
        kernels=spec.block_kernels,
        widths=[*spec.block_widths, spec.num_classes],
        groups=[mapper.groups for mapper in spec.mappers],
        signal=[mapper.width or 1 for mapper in spec.mappers],
        ratios=spec.skip_ratios,
        steps=spec.context_steps,
        slices_from_zero=spec.wiring == "release",
        context=dynamic and spec.context != "none",
        coordinates=spec.positional_encoding,
        dynamic=dynamic,
        grid=spec.patch_grid,
        mapper_bias=spec.mapper_bias,
    )
    model = torch_spec.HyperSeg(config)
    state = {key: torch.tensor(x.copy()) for key, x in torch_state(spec, variables).items()}
    model.to(next(iter(state.values())).dtype)
    missing, unexpected = model.load_state_dict(state, strict=False)
    unused = () if dynamic else ("signal2weights", "_conv_head", "backbone._bn1")
    assert not unexpected
    assert all(any(word in key for word in (*unused, "num_batches")) for key in missing)
    return model
