"""The manual's links lead somewhere, its reference is current, and its tutorial runs as printed."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from launching import python
from real_models import require_modflow

from hpc_e4dvar.cli.main import main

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
        for page in [ROOT / "README.md", *ROOT.glob("examples/*/README.md"), *PAGES]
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


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    """Everything after the installation, in this process and so without mpirun."""
    monkeypatch.chdir(tmp_path)
    page = text(DOCS / "start" / "tutorial.md")
    page = page[page.index("## 2.") :]
    shown = []
    for block in FENCE.finditer(page):
        language, body = block.groups()
        if saved := re.search(r"as\s+`([\w.]+)`:\s+\Z", page[: block.start()]):
            Path(saved[1]).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in body.splitlines():
                assert main(shlex.split(line.split("python -m hpc_e4dvar")[1])) == 0, line
        elif language == "python":
            exec(body, {})
        else:
            shown += body.splitlines()
    printed = capsys.readouterr().out
    assert shown
    assert [line for line in shown if line not in printed] == []
    assert Path("output/report.html").exists()


@pytest.mark.slow
@pytest.mark.launched
def test_the_parallel_model_passes_its_check(tmp_path):
    blocks = FENCE.findall(text(DOCS / "how-to" / "parallel-models.md"))
    for name, language in ("ring.py", "python"), ("ring.toml", "toml"):
        (tmp_path / name).write_text(dict(blocks)[language], encoding="utf-8")
    words = "-m", "hpc_e4dvar", "check", "ring.toml", "--set", "parallel.ranks_per_member=3"
    done = python(*words, ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "ok: on 3 ranks" in done.stdout


def test_the_second_tutorial_quotes_the_example():
    files = [text(own) for own in ROOT.glob("examples/groundwater/*.toml")]
    blocks = FENCE.findall(text(DOCS / "start" / "groundwater.md"))
    quoted = [body for language, body in blocks if language == "toml"]
    assert quoted
    assert [body for body in quoted if not any(body in own for own in files)] == []


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_second_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    """Everything after the installation, with the driver in this process."""
    require_modflow()
    monkeypatch.chdir(tmp_path)
    page, shown = text(DOCS / "start" / "groundwater.md"), []
    for language, body in FENCE.findall(page[page.index("## 2.") :]):
        for words in map(shlex.split, body.splitlines() if language == "sh" else []):
            if words[0] == "cd":
                monkeypatch.chdir(words[1])
            elif "hpc_e4dvar" in words:
                assert main(words[words.index("hpc_e4dvar") + 1 :]) == 0, words
            else:
                assert python(ROOT / words[1], *words[2:]).returncode == 0, words
        if language == "python":
            exec(body, {})
        elif language == "csv":
            assert text(Path("wells.csv")).startswith(body)
        elif language == "text":
            shown += body.splitlines()
    printed = capsys.readouterr().out
    assert shown
    assert [line for line in shown if line not in printed] == []
