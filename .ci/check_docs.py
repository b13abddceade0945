"""Run the manual's examples, and follow its links.

A page's ``python`` blocks, and the lines of its ``sh`` blocks, run in order in one namespace and
one empty folder. The pages that the source names, and the files that the manual names, must exist.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import re
import shlex
import subprocess
import tempfile
import traceback
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from pyomo_drsls._cli.main import main as drsls

_ROOT = Path(__file__).resolve().parents[1]
_PAGES = [_ROOT / "README.md", *sorted(_ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_examples(page: Path) -> Iterator[str]:
    namespace: dict[str, object] = {"__name__": "__main__"}
    for language, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if run_command(line):
                    yield f"failed: {line}"


def run_command(line: str) -> int:
    if line.startswith("drsls "):
        return drsls(shlex.split(line, comments=True)[1:])
    if line.startswith("python3 -m venv "):
        return 0  # .ci/run installs and tests.
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    return done.returncode


def broken_links(page: Path) -> Iterator[str]:
    prose = _BLOCK.sub("", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in _anchors(target)):
            yield f"broken link: {name}#{anchor}"


def _anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def missing_paths() -> Iterator[str]:
    """Pages that the source names, and source files that the manual names."""
    for folder in ("pyomo_drsls", "models", "scripts", "benchmarks", "tests"):
        for file in (_ROOT / folder).rglob("*"):
            if file.suffix in {".py", ".toml", ".md", ".c", ".h"}:
                names = re.findall(r"\bdocs/[\w/-]+\.md", file.read_text("utf-8", "replace"))
                yield from (f"{file}: no {x}" for x in names if not (_ROOT / x).exists())
    for page in _PAGES:
        text = page.read_text(encoding="utf-8")
        for name in re.findall(r"`((?:tests/|scripts/|_[a-z]+/)[a-z_/]*(?:\.\w+)?)`", text):
            if not (_ROOT / name).exists() and not (_ROOT / "pyomo_drsls" / name).exists():
                yield f"{page}: no {name}"


def check(page: Path) -> list[str]:
    faults, output = list(broken_links(page)), io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            faults += run_examples(page)
        except (Exception, SystemExit):
            faults.append(traceback.format_exc())
    return [*faults, output.getvalue()[-2000:]] if faults else []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: the README and docs/")
    pages = parser.parse_args().pages or _PAGES
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(check, [page.resolve() for page in pages]))
    for page, faults in zip(pages, results, strict=True):
        print(page.name, "FAILED" if faults else "ok", *faults, sep="\n" if faults else ": ")
    missing = list(missing_paths())
    print(*missing or ["paths: ok"], sep="\n")
    return int(any(results) or bool(missing))


if __name__ == "__main__":
    raise SystemExit(main())
