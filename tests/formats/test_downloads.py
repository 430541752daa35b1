"""Downloads, pretrained backbones and published checkpoints, against a server on loopback."""

import dataclasses
import hashlib
import http.server
import io
import threading

import numpy as np
import pytest
import torch

import hyperseg_jax
from hyperseg_jax import HyperSegError
from hyperseg_jax.formats import download, pretrained, sources
from hyperseg_jax.models.variables import flatten
from tests import reference_cases, runs, small_models

BODY = b"weights" * 1000
DIGEST = hashlib.sha256(BODY).hexdigest()[:8]


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        act, body = self.server.script.pop(0) if self.server.script else "ok", self.server.body
        if act == "stall":
            self.rfile.read()  # Until the client gives up.
            return
        self.send_response(act if isinstance(act, int) else 200)
        self.send_header("Location", "/elsewhere")
        self.send_header(
            "Content-Type", "text/html" if act == "page" else "application/octet-stream"
        )
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write({"cut": body[:99], "wrong": body[::-1]}.get(act, body))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "RETRY_DELAYS", (0, 0))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.script, server.requests, server.body = [], 0, BODY
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("script", [[], [302], [503, "cut"], ["wrong"], ["stall"]])
def test_retries_follows_redirects_and_caches(server, script, monkeypatch):
    if "stall" in script:
        monkeypatch.setattr(download, "TIMEOUT_SECONDS", 2)
    server.script = list(script)
    for _ in range(2):
        assert download.fetch(server.url + "w.pth", DIGEST).read_bytes() == BODY
    assert server.requests == len(script) + 1


@pytest.mark.parametrize(
    ("script", "cause"),
    [([404], "404"), (["cut"] * 3, "ended"), (["wrong"] * 3, "SHA-256"), (["page"], "web page")],
)
def test_a_failure_leaves_no_file(server, script, cause):
    server.script, path = list(script), download.cached_path("/w.pth")
    with pytest.raises(HyperSegError, match=f"(?s){server.url}w.pth.*{cause}.*{path}"):
        download.fetch(server.url + "w.pth", DIGEST)
    assert server.requests == len(script) and not list(path.parent.iterdir())


def test_a_backbone_that_cannot_be_downloaded_has_every_way_on(monkeypatch, server):
    url = f"http://127.0.0.1:{runs.free_port()}/b3-0.pth"
    monkeypatch.setitem(pretrained.URLS, "efficientnet-b3", url)
    with pytest.raises(HyperSegError) as caught:
        pretrained.read_backbone(hyperseg_jax.PRESETS["voc_l"], "imagenet")
    for way in ("put it at", "=FILE", "=hf:timm/tf_efficientnet_b3.aa_in1k", "=none"):
        assert way in str(caught.value)


def test_offline_a_file_can_be_put_in_place_and_is_still_verified(server):
    url = f"http://127.0.0.1:{runs.free_port()}/w.pth"
    with pytest.raises(HyperSegError, match=f"put it at {download.cached_path(url)}"):
        download.fetch(url, DIGEST)
    download.cached_path(url).write_bytes(BODY[1:])
    with pytest.raises(HyperSegError, match="damaged"):
        download.fetch(url, DIGEST)
    download.cached_path(url).write_bytes(BODY)
    assert download.fetch(url, DIGEST) == download.cached_path(url)


def saved(content):
    torch.save(content, file := io.BytesIO())
    return file.getvalue()


def test_a_published_checkpoint_is_converted_once(server, monkeypatch, cli):
    case = reference_cases.case("camvid_s")
    server.body = saved(
        {"arch": case.arch, "state_dict": {k: torch.tensor(v) for k, v in case.state.items()}}
    )
    monkeypatch.setattr(sources, "BASE_URL", server.url)
    hyperseg_jax.load("camvid_s")
    download.cached_path(sources.FILES["camvid_s"]).unlink()
    model = hyperseg_jax.load("camvid_s")
    assert server.requests == 1
    assert model.card.preprocessing.size == (576, 768) and model.class_names[-1] == "void"

    from hyperseg_jax.evaluation.evaluate import describe_protocol
    from hyperseg_jax.inference.segmenter import Strategy

    assert describe_protocol(model, Strategy()).startswith("the release's")
    assert not describe_protocol(model, Strategy(flip=True)).startswith("the release's")
    assert "Did you mean 'camvid_s'" in cli("predict", "--model=camvid-s", "--output=x", "y")[1]


def test_a_downloaded_backbone(server, monkeypatch):
    backbone = "efficientnet-b0"
    spec = dataclasses.replace(small_models.TINY, backbone=backbone)
    variables = small_models.lively_variables(spec)
    state = small_models.torch_twin(spec, variables).backbone.state_dict()
    state = {k: v for k, v in state.items() if not k.startswith("_feat")}
    server.body = saved(state | {"_fc.weight": torch.ones(3)})
    name = f"b-{hashlib.sha256(server.body).hexdigest()[:8]}.pth"
    monkeypatch.setitem(pretrained.URLS, backbone, server.url + name)
    loaded = flatten(pretrained.pretrained_backbone(spec, "imagenet"))
    assert len(loaded) == sum("num_batches" not in key for key in state)
    for path, array in loaded.items():
        np.testing.assert_array_equal(array, flatten(variables)[path])
    with pytest.raises(HyperSegError, match="do not fit"):
        pretrained.pretrained_backbone(small_models.TINY, str(download.cached_path(name)))
