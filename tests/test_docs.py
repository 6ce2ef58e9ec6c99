"""The examples in the README and docs run as they stand, and the docs name what exists."""

import re
import shlex
from pathlib import Path

import pytest

import aoi_jax
from aoi_jax import policies
from aoi_jax.config import yaml_text
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.settings import Settings
from aoi_jax.sweep import cli
from tests.systems import paper, read_csv, run_command, slow, small

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_TEXT = "\n".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"(?<!needs a cluster -->\n)```{language}\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize(
    "page", [slow(own) if own.name == "api.md" else own for own in PAGES], ids=lambda own: own.name
)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for block in blocks(page, "yaml") * (page.stem != "tutorial"):
        # A fragment is tried on top of the paper's system.
        aoi_jax.load_config(paper() | yaml_text.parse(block, page.name)[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        if found := re.search(r"(?:aoi-jax|-m aoi_jax.sweep) (.*)", line):
            cli._overrides(cli._parser().parse_args(shlex.split(found[1], comments=True)).set)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec", dont_inherit=True), namespace)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    page = ROOT / "docs/tutorial.md"
    for name, language in (("mine.py", "python"), ("mine.yaml", "yaml")):
        (tmp_path / name).write_text(blocks(page, language)[0])
    assert len(blocks(page, "python")[0].splitlines()) <= 15
    _, *arguments = shlex.split(blocks(page, "sh")[0])
    done = run_command(*arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    best = read_csv(tmp_path / "results/mine/best.csv").set_index("policy")
    assert best["gap_at_most"]["Power (ours)"].between(0, 0.05).all()
    for more in re.findall(r"\| `(--.*)` \|", page.read_text()):
        briefly = ["--set", "slots=1000", "--set", "users.sensor.count=5"] * ("redraw" not in more)
        done = run_command(*arguments, *briefly, *shlex.split(more), cwd=tmp_path)
        assert done.returncode == 0, done.stderr


def test_everything_public_is_documented():
    results = aoi_jax.run(small(optimum=True, frontier=True))
    columns = {
        re.sub(r"\..*|(?<=_p)\d+|(?<=above_)\d+", "", column) for column in aoi_jax.summary(results)
    }
    flags = [flag for action in cli._parser()._actions[2:] for flag in action.option_strings]
    names = [
        *aoi_jax.__all__,
        *policies.built_in_names(),
        *Scenario.keys(),
        *Settings.keys(),
        *flags,
        *columns,
        *results,
    ]
    assert [name for name in names if f"`{name}" not in ALL_TEXT] == []
    assert all(getattr(aoi_jax, name) for name in aoi_jax.__all__)
