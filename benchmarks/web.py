"""The runtime against ONNX Runtime Web, in one headless Chromium.

Each engine is opened in turn in a new profile, so nothing is cached. The first mask counts from the
import, with files from this machine. With one thread, the page is not cross-origin isolated.
"""

import argparse
import dataclasses
import gzip
import shutil
import subprocess
from pathlib import Path
from typing import Any

from benchmarks import engines, subjects
from benchmarks.harness import THREADS, Result, describe_machine, print_table
from tests.web.hosting import ISOLATION, serve

HERE = Path(__file__).parent
PEER = "onnxruntime-web@1.31.1"
FILES = {
    "our runtime, int8": "int8.hsg",
    "our runtime, float32": "float32.hsg",
    "ONNX Runtime Web, int8": "int8.onnx",
    "ONNX Runtime Web, float32": "float32.onnx",
}
_WARM_UP = 4  # Frames that are not timed, while the browser optimises the code.


@dataclasses.dataclass
class Visits:
    frame: Result = dataclasses.field(default_factory=Result)
    first: Result = dataclasses.field(default_factory=Result)
    code: set[Path] = dataclasses.field(default_factory=set)
    agreement: float = 1.0

    def download(self) -> tuple[int, int]:
        """Bytes without the model: as they are, and gzipped."""
        contents = [path.read_bytes() for path in self.code]
        return sum(map(len, contents)), sum(len(gzip.compress(x, 6)) for x in contents)


def prepare(subject: str, root: Path) -> Path:
    """The folder of the models, with the picture, and the native runtime's labels for each."""
    folder = subjects.exports(subject, root, sorted(FILES.values()))
    picture = subjects.picture(subjects.DEPLOYED[subject])
    picture.tofile(folder / "picture.rgb")
    for file in FILES.values():
        native = file if file.endswith(".hsg") else "float32.hsg"
        engines.ours(folder / native, THREADS)(picture).tofile(folder / f"{file}.labels")
    return folder


def compare(browser: Any, subject: str, threads: int, args: argparse.Namespace) -> None:
    height, width = subjects.DEPLOYED[subject]
    code = {
        "ours": HERE.parent / "runtime/web",
        "theirs": args.folder / "node_modules/onnxruntime-web/dist",
    }
    folders = {"page": HERE, "models": prepare(subject, args.folder), **code}
    results = {name: Visits() for name in FILES}
    with serve(folders, ISOLATION if threads > 1 else None) as (address, sent):
        for name, own in [*results.items()] * args.rounds:
            job = {"file": FILES[name], "threads": threads, "width": width, "height": height}
            with browser.new_context() as profile:
                (page := profile.new_page()).goto(f"{address}/page/")
                page.wait_for_timeout(1000)  # Until the last page's process has gone.
                sent.clear()
                found = page.evaluate(
                    "async (job) => (await import('/page/web.js')).measure(job)",
                    job | {"frames": _WARM_UP + args.frames},
                )
            own.first.seconds.append(found["first"] / 1000)
            own.frame.seconds += [time / 1000 for time in found["times"][_WARM_UP:]]
            own.code |= {path for path in sent if any(map(path.is_relative_to, code.values()))}
            own.agreement = min(own.agreement, found["same"])
    theirs = [own for name, own in results.items() if "ONNX" in name]
    frame, first = min(x.frame.median for x in theirs), min(x.first.median for x in theirs)
    rows = [
        [
            name,
            f"{own.frame.timing()} **{frame / own.frame.median:.2f}×**",
            f"{own.first.timing()} **{first / own.first.median:.2f}×**",
            "{:.2f}, {:.2f}".format(*(count / 1e6 for count in own.download())),
            ""
            if FILES[name] == "int8.onnx"
            else f"{own.agreement:.3%}",  # It is rounded otherwise.
        ]
        for name, own in results.items()
    ]
    title = f"{subject}, {height}×{width}, threads: {threads}"
    print_table([title, "frame, ms", "first mask, ms", "MB, gzipped", "as native"], rows)


def main() -> None:
    from playwright.sync_api import sync_playwright

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="*", default=["camvid_fast", "cityscapes_m"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--frames", type=int, default=4, help="timed in each round")
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, THREADS}))
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    subprocess.run(["npm", "install", "--silent", "--prefix", args.folder, PEER], check=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        print(f"Chromium {browser.version}, {PEER}; {describe_machine('playwright')}")
        print("Medians and quartiles. In bold, the time of the peer's faster precision over it.\n")
        for subject in args.subjects:
            for threads in args.threads:
                compare(browser, subject, threads, args)


if __name__ == "__main__":
    main()
