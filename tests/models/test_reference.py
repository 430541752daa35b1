"""The JAX model against the outputs of the authors' release, with the kernels on and off."""

import jax
import pytest

from hyperseg_jax.formats.release import import_release, parse_arch
from hyperseg_jax.formats.torch_names import torch_layout, torch_names
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.variables import flatten, fold
from hyperseg_jax.training.losses import Loss
from tests import reference_cases


@pytest.fixture(scope="module", params=reference_cases.NAMES)
def imported(request):
    case = reference_cases.case(request.param)
    card, variables = import_release(case.arch, case.state, case.name)
    return case, card.spec, variables


def stages_of(model, variables, image):
    logits, sown = jax.jit(lambda v, x: model.apply(v, x, mutable="intermediates"))(
        variables, image
    )
    (encoded,), decoder = sown["intermediates"]["encoded"], sown["intermediates"]["decoder"]
    stages = {f"skip_{i + 1}": skip for i, skip in enumerate(encoded.pop("skips"))}
    stages |= {key.replace("output", "m"): x for key, (x,) in decoder.items()}
    return stages | encoded | {"logits": logits}


def test_every_stage(imported):
    case, spec, variables = imported
    case.check_stages(stages_of(HyperSeg(spec), variables, case.image))


@pytest.mark.slow
def test_every_stage_folded(imported, kernels, optimised):
    case, spec, variables = imported
    case.check_stages(stages_of(HyperSeg(spec, folded=True), fold(spec, variables), case.image))


@pytest.mark.slow
def test_loss_gradients_and_running_statistics(imported, kernels, request):
    case, spec, variables = imported
    if case.name == "camvid_s":
        request.getfixturevalue("optimised")
    criterion = Loss("cross_entropy" if case.name == "voc_l" else "bootstrapped")

    def objective(params, stats, images, labels):
        logits, new = HyperSeg(spec).apply(
            {"params": params, "batch_stats": stats},
            images,
            train=True,
            dropout=False,
            mutable="batch_stats",
        )
        return criterion(logits, labels), new

    (loss, new), gradients = jax.jit(jax.value_and_grad(objective, has_aux=True))(
        variables["params"], variables["batch_stats"], case.batch, case.labels
    )
    names = torch_names(spec, parse_arch(case.arch)[0])

    def theirs(tree):
        return {names[path]: torch_layout(x) for path, x in flatten(jax.device_get(tree)).items()}

    case.check_training(loss, theirs({"params": gradients}), theirs(new))
