"""Checkpoints of the authors' release: reading them, and writing them back."""

import collections
import os
import pickle
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch

import hyperseg_jax
from hyperseg_jax import HyperSegError
from hyperseg_jax.export import export_model
from hyperseg_jax.formats import sources, torch_file
from hyperseg_jax.formats.release import import_release, parse_arch, preset_name, write_arch
from tests import reference_cases, runs, small_models


def save(path, case, *, zipped=True, prefix="", **more):
    state = collections.OrderedDict((prefix + k, torch.tensor(v)) for k, v in case.state.items())
    state._metadata = {"": {"version": 1}}
    adam = torch.optim.Adam([weight := torch.nn.Parameter(torch.ones(3))])
    weight.sum().backward()
    adam.step()
    content = {"arch": case.arch, "state_dict": state, "epoch": 3, "best_iou": np.float64(0.7)}
    content |= {
        "optimizer": adam.state_dict(),
        "scheduler": {"milestones": collections.Counter([1])},
    }
    torch.save(content | more, path, _use_new_zipfile_serialization=zipped)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "zipped", "prefix"),
    [
        ("voc_l", False, ""),
        ("cityscapes_s", True, "module."),
        ("camvid_s", True, ""),
        ("cityscapes_m_v0_2", True, ""),
    ],
)
def test_import_and_export_give_the_same_tensors(name, zipped, prefix, tmp_path):
    case = reference_cases.case(name)
    model = hyperseg_jax.load(save(tmp_path / "x.pth", case, zipped=zipped, prefix=prefix))
    want = case.expected["logits"]
    np.testing.assert_allclose(
        reference_cases.sample(model.logits(case.image), len(want)), want, 0, 1e-3
    )
    assert model.class_names[0] == {"voc_l": "background", "camvid_s": "sky"}.get(name, "road")
    assert model.card.preprocessing.mean[0] == (0.5 if name == "voc_l" else 0.485)

    model = model.with_preprocessing(mean=(0.1, 0.2, 0.3))
    export_model(model, "torch", tmp_path / "back.pth")
    back = torch.load(tmp_path / "back.pth")
    assert back["state_dict"].keys() == case.state.keys()
    for key, tensor in back["state_dict"].items():
        np.testing.assert_array_equal(tensor, case.state[key], key)
    assert parse_arch(back["arch"]) == parse_arch(case.arch)
    assert hyperseg_jax.load(tmp_path / "back.pth").card == model.card


@pytest.mark.parametrize(
    ("name", "widths"),
    [("cityscapes_m", (416, 224, 32, 192, 320)), ("camvid_s", (448, 256, 64, 192, 128))],
)
def test_v0_2_has_other_slices_but_is_still_its_preset(name, widths):
    family, spec = parse_arch(reference_cases.case(name).arch.replace("v1_0", "v0_2"))
    assert [(m.start, m.width) for m in spec.mappers] == [(0, width) for width in widths]
    assert (family, preset_name(spec), write_arch(spec)[0]) == ("hyperseg_v0_2", name, family)


@pytest.mark.parametrize("name", ["voc_l", "cityscapes_s", "cityscapes_m_v0_2"])
def test_arguments_at_their_defaults_may_be_spelled_out_or_omitted(name):
    case = reference_cases.case(name)
    state = {key: np.broadcast_to(np.float32(0), shape) for key, shape in case.shapes.items()}
    want = import_release(case.arch, state, "x.pth")[0]
    for words in ("", "level_layers=1,", "level_layers=[1,1,1,1,1],"):
        arch = re.sub(r"levels=\d,", words, case.arch)
        assert arch != case.arch and import_release(arch, state, "x.pth")[0] == want


def test_a_published_files_name_tells_its_preset_whatever_the_architecture(tmp_path):
    path = tmp_path / sources.FILES["cityscapes_s"]
    card = hyperseg_jax.load(save(path, reference_cases.case("cityscapes_m_v0_2"))).card
    assert card.preprocessing.size == (768, 1536)
    assert hyperseg_jax.load(path.rename(tmp_path / "x.pth")).card.preprocessing.size == (512, 1024)


def test_predict_needs_no_pytorch(tmp_path):
    from PIL import Image

    path = save(tmp_path / "x.pth", reference_cases.case("camvid_s"))
    Image.new("RGB", (1920, 1080), "teal").save(tmp_path / "frame.jpg")
    code = "import sys; sys.modules['torch'] = None; import hyperseg_jax.main as m; exit(m.main())"
    words = ["predict", f"--model={path}", f"--output={tmp_path}/out", tmp_path / "frame.jpg"]
    subprocess.run([sys.executable, "-c", code, *words], check=True, cwd=runs.ROOT)
    assert Image.open(tmp_path / "out/frame.png").size == (1920, 1080)


@pytest.mark.parametrize("zipped", [True, False])
def test_views_and_types_are_read_right(zipped, tmp_path):
    base = torch.arange(24.0).reshape(2, 3, 4)
    tensors = {
        "view": base.permute(2, 0, 1)[1:],
        "base": base,
        "half": base.half(),
        "empty": base[:0],
    }
    tensors |= {
        "scalar": torch.tensor(7),
        "parameter": torch.nn.Parameter(base),
        "bf16": base.bfloat16(),
    }
    torch.save(tensors, tmp_path / "x.pth", _use_new_zipfile_serialization=zipped)
    for key, array in torch_file.read_torch_file(tmp_path / "x.pth").items():
        np.testing.assert_array_equal(array.astype("f"), tensors[key].detach().float(), key)


@pytest.mark.parametrize("zipped", [True, False])
def test_code_in_the_file_is_never_run(zipped, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"extra": Payload()}, tmp_path / "x.pth", _use_new_zipfile_serialization=zipped)
    assert isinstance(torch_file.read_torch_file(tmp_path / "x.pth")["extra"], torch_file.Opaque)
    (tmp_path / "x.pth").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(HyperSegError, match="x.pth"):
        hyperseg_jax.load(tmp_path / "x.pth")
    with pytest.raises(ValueError, match="plain values"):
        parse_arch(f"a.hyperseg_v1_0.hyperseg_efficientnet('b',levels=open('{tmp_path}/ran','w'))")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("keep", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_named(zipped, keep, tmp_path):
    path = tmp_path / "cut.pth"
    torch.save({"a": torch.ones(9999)}, path, _use_new_zipfile_serialization=zipped)
    os.truncate(path, int(keep * path.stat().st_size))
    with pytest.raises(HyperSegError, match="cut.pth is not a readable"):
        hyperseg_jax.load(path)


def test_a_view_may_not_leave_its_storage(tmp_path):
    torch.save({"a": torch.ones(50)[3:10]}, tmp_path / "a.pth")
    with (
        zipfile.ZipFile(tmp_path / "a.pth") as old,
        zipfile.ZipFile(tmp_path / "b.pth", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"K\x07\x85", b"K\x77\x85"))
    with pytest.raises(HyperSegError, match="b.pth"):
        torch_file.read_torch_file(tmp_path / "b.pth")


@pytest.mark.parametrize("fault", ["missing", "unexpected", "misshapen"])
def test_any_wrong_tensor_is_named(fault):
    case, key = reference_cases.case("camvid_s"), "backbone._blocks.3._bn1.bias"
    state = {k: v for k, v in case.state.items() if fault != "missing" or k != key}
    state |= {"missing": {}, "unexpected": {key + "2": np.ones(1)}, "misshapen": {key: np.ones(1)}}[
        fault
    ]
    with pytest.raises(HyperSegError, match=f"(?s)x.pth.*{fault}: {key}"):
        import_release(case.arch, state, "x.pth")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("with_out_fc=False", "with_out_fc=True", "with_out_fc"),
        ("levels=2", "levels=2,novel=1", "novel"),
        ("levels=2,", "", "levels"),
        ("levels=2", "levels=2,level_layers=2", "level_layers"),
        ("v1_0", "v9_9", "family"),
    ],
)
def test_an_unknown_architecture_is_refused(old, new, cause):
    with pytest.raises(HyperSegError, match=cause):
        import_release(reference_cases.case("camvid_s").arch.replace(old, new), {}, "x.pth")


@pytest.mark.parametrize(
    ("spec", "reason"),
    [(hyperseg_jax.PRESETS["camvid_s"], "channel 0"), (small_models.TINY, "no backbone")],
)
def test_what_the_release_would_compute_differently_is_refused(spec, reason):
    with pytest.raises(ValueError, match=reason):
        write_arch(spec)
