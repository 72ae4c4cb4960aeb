"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from docs.tools import config_reference
from ope_core import Slates, Uniform, evaluate
from ope_core.estimators import ESTIMATORS
from ope_jobs.cli import COMMANDS, build_parser
from ope_jobs.config import Config, load_config
from tests.jobs.logs import DAY, looped_rips, softmax_log, softmax_of, value, write_softmax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def commands(page):
    lines = (
        line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()
    )
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ope ")]


def assert_as_printed(output, page):
    """Another machine's arithmetic may move a last digit."""
    for got, printed in zip(output.split(), blocks(page, "text")[0].split(), strict=True):
        if re.search(r"\d\.\d", printed):
            assert float(got.strip("[],%")) == pytest.approx(
                float(printed.strip("[],%")), abs=0.3 if "%" in printed else 2e-3
            )
        else:
            assert got == printed


def test_the_first_verdict_runs_as_printed(ope, tmp_path, monkeypatch):
    page, shop = ROOT / "docs/start/lists.md", ROOT / "examples/lists/shop.py"
    assert blocks(page, "python")[0] in shop.read_text()
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, shop], check=True)
    for command in commands(page):
        run = ope(*command)
        assert run.status == 0, run.err
        if command[0] == "init":
            drafted = load_config("ope.yaml")
            Path("ope.yaml").write_text(blocks(page, "yaml")[0])
            for section in ("impressions", "clicks", "lists", "policies", "baseline"):
                assert getattr(drafted, section) == getattr(load_config("ope.yaml"), section)
        if command[0] == "check":
            assert re.search(r"v2 +100% +9\.7 +\d\d%", run.out)
    assert_as_printed(run.out, page)


def test_the_tutorial_runs_as_printed(ope, tmp_path, monkeypatch):
    page = ROOT / "docs/start/tutorial.md"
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
        if command[0] == "run":
            assert_as_printed(run.out, page)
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
        assert linked.is_file(), target
        assert not anchor or anchor in anchors(linked), (target, anchor)


def test_the_pages_that_code_and_messages_name_exist():
    folders = ["ope_core", "jobs", "dags", "docker", "benchmarks", "examples", "tests", ".ci"]
    paths = [*ROOT.glob("*.*"), *(path for name in folders for path in (ROOT / name).rglob("*"))]
    named = [
        (path, *found)
        for path in paths
        if path.is_file() and path.suffix not in (".pyc", ".zip", ".nbi", ".nbc", ".parquet")
        for found in re.findall(
            r"(?<![\w/.-])(docs/[\w/-]+\.\w+)(?:#([\w-]+))?", path.read_text(errors="replace")
        )
    ]
    assert len(named) > 30
    for path, page, anchor in named:
        assert (ROOT / page).is_file(), f"{path} names {page}"
        assert not anchor or anchor in anchors(ROOT / page), f"{path} names {page}#{anchor}"


def test_the_readme_leads_to_every_page_and_the_commands_page_to_every_command():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
    listed = re.findall(r"`ope (\w+)", (ROOT / "docs/reference/commands.md").read_text())
    assert set(COMMANDS) <= set(listed)


def test_the_config_reference_has_every_key_of_the_schema_as_it_is_described_today():
    schema = Config.model_json_schema()
    written = config_reference.PAGE.read_text()
    entries = [" ".join(entry.split()) for entry in re.split(r"^- ", written, flags=re.M)]
    for name, section in (schema["$defs"] | {"Config": schema}).items():
        for key, about in section.get("properties", {}).items():
            assert "description" in about, f"Give {name}.{key} a docstring"
            text = " ".join(about["description"].split())
            found = any(entry.startswith(f"`{key}`") and text in entry for entry in entries)
            assert found, f"{name}.{key} has changed: run `make docs`"
    assert written == config_reference.page(), "Run `make docs`"


def test_the_site_has_a_search_and_loads_nothing_from_another_host(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    index = json.loads((tmp_path / "search/search_index.json").read_text())
    assert any("why-weights-work" in entry["location"] for entry in index["docs"])
    loads = r"""(<(script|link|img|iframe)\b[^>]*(src|href)=|url\(|@import )["']?(https?:)?//"""
    for path in [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]:
        assert not re.search(loads, path.read_text()), path


def test_the_example_of_an_estimator_runs(monkeypatch):
    example = {}
    exec(blocks(ROOT / "docs/reference/architecture.md", "python")[0], example)
    monkeypatch.setitem(ESTIMATORS, "clipped", example["Clipped"]())
    slates = Slates([[0], [1]], [[1], [1]], [[0.1], [0.5]], n_candidates=2)  # weights of 5 and 1
    found = evaluate(slates, {"flat": Uniform()}, q_model="zero", estimators=["clipped"])
    assert found["flat"]["clipped"].value == pytest.approx((2 + 1) / 2)


def test_the_python_class_of_the_policies_page_runs(ope, tmp_path):
    page = ROOT / "docs/how-to/policies.md"
    (example,) = (block for block in blocks(page, "yaml") if "kind: python" in block)
    shown, listed = softmax_log(60)
    path = write_softmax(tmp_path, shown, listed, q_model="zero", **yaml.safe_load(example))
    (tmp_path / "mine.py").write_text(blocks(page, "python")[0])
    expected = looped_rips(shown, listed, softmax_of(lambda left: -2 * np.log(left["price"])))
    result = ope("run", path, "--date", DAY, "--json").json
    assert value(result, policy="cheap") == pytest.approx(expected)
