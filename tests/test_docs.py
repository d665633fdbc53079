"""The docs' examples. Run as a module, this redraws the pictures that they save."""

import contextlib
import re
import shlex
from pathlib import Path

import jax
import pytest

import iadmmn_jax as ia
from iadmmn_jax.cli._arguments import parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ILLUSTRATED = [page for page in PAGES if "savefig" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(page, folder):
    names, wide = {}, jax.config.jax_enable_x64
    try:
        with contextlib.chdir(folder):
            for block in blocks(page, "python"):
                exec(compile(block, str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", wide)


def as_case(page):
    marks = pytest.mark.long if page in ILLUSTRATED else ()
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if blocks(page, "python")])
def test_python_examples(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.long
def test_the_walk_through(shared, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source in (shared / "drug_target").glob("nr_*"):
        (tmp_path / source.name).symlink_to(source)
    script = "".join(blocks(ROOT / "docs" / "predictions.md", "sh")).replace("\\\n", "")
    for line in script.splitlines():
        code, _, err = cli(*shlex.split(line)[1:])
        assert code == 0, err
    assert (tmp_path / "ranked.csv").read_text().startswith("row,rank,column,probability\nhsa")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(
        r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", re.sub("(?s)```.*?```", "", page.read_text())
    ):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [*ia.__all__, *ia.prox.__all__, *ia.problems.__all__, *ia.Status.__members__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


def test_the_reference_lists_every_setting_attribute_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text()
    fitted = ia.LogisticMF(rank=1).fit([[1, 0, 1], [0, 1, 1]])
    names = [name for name in (*vars(fitted), "settings_") if not name.startswith("_")]
    commands = parser()._subparsers._group_actions[0].choices.values()
    names += [
        flag for c in (parser(), *commands) for flag in c._option_string_actions if "--" in flag
    ]
    assert [name for name in names if f"`{name}`" not in text] == []


if __name__ == "__main__":
    for page in ILLUSTRATED:
        run_examples(page, ROOT / "docs" / "images")
