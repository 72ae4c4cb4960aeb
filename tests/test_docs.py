"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from ope_jobs.cli import build_parser
from ope_jobs.config import Config, load_config
from tests.jobs.logs import DAY, looped_rips, softmax_log, softmax_of, value, write_softmax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = (
        line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()
    )
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ope ")]


def test_the_tutorial_runs_as_printed(ope, tmp_path, monkeypatch):
    page = ROOT / "docs/tutorial.md"
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, ROOT / "examples/tutorial/write_logs.py"], check=True)
    for command in commands(page):
        run = ope(*command)
        assert run.status == 0, run.err
        if command[0] == "init":
            drafted = load_config("ope.yaml")
            Path("ope.yaml").write_text(blocks(page, "yaml")[0])
            for section in ("impressions", "clicks"):
                assert getattr(drafted, section) == getattr(load_config("ope.yaml"), section)
        if command[0] == "run":  # another machine's arithmetic may move a last digit
            for got, printed in zip(run.out.split(), blocks(page, "text")[0].split(), strict=True):
                if re.search(r"\d\.\d", printed):
                    assert float(got.strip("[],")) == pytest.approx(
                        float(printed.strip("[],")), abs=2e-3
                    )
                else:
                    assert got == printed
    assert "v2" in Path("review.html").read_text()


@each_page
def test_commands_and_config_examples_are_accepted(page):
    for command in commands(page):
        if not {"|", ">", "&&", "--version", "--help"} & set(command):
            assert build_parser().parse_args(command).command == command[0]
    base = {
        "name": "a",
        "impressions": {"path": "a", "propensity": "conditional"},
        "candidates": {"path": "b"},
        "policies": {"flat": {"kind": "uniform"}},
    }
    for example in map(yaml.safe_load, blocks(page, "yaml")):
        if example.keys() & Config.model_fields.keys():
            assert Config.model_validate(base | example).model_fields_set >= example.keys()


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_python_class_of_the_config_page_runs(ope, tmp_path):
    page = ROOT / "docs/config.md"
    (example,) = (block for block in blocks(page, "yaml") if "kind: python" in block)
    shown, listed = softmax_log(60)
    path = write_softmax(tmp_path, shown, listed, q_model="zero", **yaml.safe_load(example))
    (tmp_path / "mine.py").write_text(blocks(page, "python")[0])
    expected = looped_rips(shown, listed, softmax_of(lambda left: -2 * np.log(left["price"])))
    result = ope("run", path, "--date", DAY, "--json").json
    assert value(result, policy="cheap") == pytest.approx(expected)
