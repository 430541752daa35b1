"""The PyTorch specification against the outputs of the authors' release."""

import dataclasses

import pytest
import torch

from tests import reference_cases, torch_spec


def build(case):
    config = torch_spec.PRESETS[case.name]
    config = dataclasses.replace(config, slices_from_zero=config.family == "v1_0")
    model = torch_spec.HyperSeg(config)
    model.load_state_dict({k: torch.tensor(v) for k, v in case.state.items() if ".coord" not in k})
    return model


def nchw(array):
    return torch.tensor(array).permute(0, 3, 1, 2).contiguous()


@pytest.mark.slow
@pytest.mark.parametrize("name", reference_cases.NAMES)
def test_meets_the_reference(name):
    case = reference_cases.case(name)
    for model in (build(case).eval(), torch_spec.fold_batch_norms(build(case))):
        stages = {}
        with torch.no_grad():
            stages["logits"] = model(nchw(case.image), stages=stages)
        case.check_stages({key: x.permute(0, 2, 3, 1).numpy() for key, x in stages.items()})

    model = build(case)
    criterion = torch_spec.bootstrapped_cross_entropy
    if name == "voc_l":
        criterion = torch_spec.cross_entropy
    loss = criterion(model(nchw(case.batch), dropout=False), torch.tensor(case.labels))
    loss.backward()
    gradients = {key: p.grad.numpy() for key, p in model.named_parameters()}
    case.check_training(loss.item(), gradients, model.state_dict())


@pytest.mark.parametrize(("margin", "want"), reference_cases.BOOTSTRAPPED_LOSSES.items())
def test_both_branches_of_the_bootstrapped_loss(margin, want):
    logits, labels = reference_cases.bootstrapped_case(margin)
    loss = torch_spec.bootstrapped_cross_entropy(nchw(logits), torch.tensor(labels))
    assert loss.item() == pytest.approx(want, abs=1e-5)
