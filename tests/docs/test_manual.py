"""The manual's links lead somewhere, its reference is current, and its tutorial runs as printed."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)


def text(page):
    return page.read_text(encoding="utf-8")


def links(page):
    """The (file, anchor) of each relative link."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", text(page))):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """The headings' anchors, as GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    broken = [
        f"{page.relative_to(ROOT)}: {path}#{anchor}"
        for page in [ROOT / "README.md", *PAGES]
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken, "\n".join(broken)


def test_every_page_is_in_the_index():
    index = DOCS / "README.md"
    assert set(PAGES) - {path for path, _ in links(index)} == {index}


def test_pages_that_examples_and_source_name_exist():
    files = [
        *ROOT.glob("examples/*/*.toml"),
        *ROOT.glob("jobs/*"),
        *ROOT.glob("hpc_e4dvar/**/*.py"),
    ]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", text(file))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_python_reference_is_current():
    script = runpy.run_path(str(DOCS / "reference" / "generate.py"))
    assert text(script["PAGE"]) == script["page"](), "Run: python docs/reference/generate.py"


@pytest.mark.timeout(120)
def test_the_tutorial_prints_what_it_shows(tmp_path):
    """Everything after the installation, on one process."""
    page = text(DOCS / "start" / "tutorial.md")
    page = page[page.index("## 2.") :]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    printed, shown = "", []

    def python(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    for block in FENCE.finditer(page):
        language, body = block.groups()
        if saved := re.search(r"as `([\w.]+)`:\s+\Z", page[: block.start()]):
            (tmp_path / saved[1]).write_text(body, encoding="utf-8")
        elif language == "sh":
            for words in map(shlex.split, body.splitlines()):
                printed += python(*words[words.index("python") + 1 :])
        elif language == "python":
            printed += python("-c", body)
        else:
            shown += body.splitlines()
    assert shown
    assert [line for line in shown if line not in printed] == []
    assert (tmp_path / "output" / "report.html").exists()
