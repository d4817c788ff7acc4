"""Every example in the README, the manual and the docstrings."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mvdist

ROOT, PACKAGE = Path(__file__).parents[2], Path(mvdist.__file__).parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if ">>>" in page.read_text(encoding="utf-8")
]
SLOW = {"spatial.md"}
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]


def run(text, name, names):
    for framework in re.findall(r">>> import (jax|torch|statsmodels)\b", text):
        pytest.importorskip(framework)
    test = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    assert not runner.run(test, out=report.append).failed, "".join(report)
    return len(test.examples)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(re.sub(r"^```.*", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE), page.name, {})


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_docstrings(path):
    """Read from the source, because doctest's finder skips classes that name `mvdist` as their module."""
    strings = re.findall(r'"""(.*?)"""', path.read_text(encoding="utf-8"), flags=re.DOTALL)
    if not hasattr(stats.multivariate_t, "marginal"):
        strings = [text for text in strings if "It needs SciPy 1.17" not in text]
    assert sum(run(text, path.name, {"np": np}) for text in strings)


def test_readme_command():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    arguments, shown = re.search(r"\.venv/bin/python (-P -c .*)\n```\s+It prints `(.*?)`", text).groups()
    printed = subprocess.run(
        [sys.executable, *shlex.split(arguments)], capture_output=True, text=True, cwd=ROOT
    )
    assert printed.stdout.strip() == shown, printed.stderr
