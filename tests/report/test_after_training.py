import shutil

import pytest

from hyperseg_jax.evaluation.runs import read_history
from hyperseg_jax.training import loop
from tests import runs

pytestmark = pytest.mark.slow


def test_a_report_that_cannot_be_written_costs_nothing(trained_run, tmp_path, cli, monkeypatch):
    run = shutil.copytree(trained_run, tmp_path / "run")
    path, command = run / "report.html", ["train", f"--workdir={run}"]
    assert "training pictures" in path.read_text() and min(read_history(run).class_pictures) > 0
    path.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(loop, "run_evaluation", lambda *_, **__: 1 / 0)
        status, output = cli(*command)
    assert status == 0 and "report.html was not written: ZeroDivisionError" in output
    runs.assert_same_run(run, trained_run)
    assert not path.exists() and "Open " not in output

    status, output = cli(*command)
    assert status == 0 and f"Open {path}" in output and "mIoU" in path.read_text()


def test_a_users_own_file_of_that_name_is_kept(tmp_path, caplog):
    (tmp_path / "report.html").write_text("my notes")
    loop._leave_report(None, tmp_path)
    assert (tmp_path / "report.html").read_text() == "my notes" and "Another file" in caplog.text
