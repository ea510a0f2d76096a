"""Runs the code in the README and the docs. The blocks of one page share their names."""

import inspect
import re

import jax
import pytest

import ipmjax
from tests.helpers import ROOT, output_of, python

PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.enable_x64(False):
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), names)
            printed = capsys.readouterr().out
            for claim in re.findall(r"^print\(.*  # (.*)$", block, re.MULTILINE):
                assert claim in printed.replace("-0. ", " 0. ").replace("-0.]", " 0.]")


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in ipmjax.__all__:
        assert name in reference
        if name != "Status":
            assert all(parameter in reference for parameter in inspect.signature(getattr(ipmjax, name)).parameters)
    assert {name for name in vars(ipmjax) if not name.startswith("_")} - {"plot", "cvxpy"} == set(ipmjax.__all__)


@pytest.mark.slow
def test_the_demo_lowers_its_validation_loss():
    losses = [
        float(loss) for loss in re.findall(r"step .* validation loss ([\d.]+)", output_of(python("examples/demo.py")))
    ]
    assert len(losses) > 5 and losses[-1] < 0.9 * losses[0]
