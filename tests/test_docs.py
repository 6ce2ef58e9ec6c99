"""The examples in the README and the docs run as written, and every public name is documented."""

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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ALL_TEXT = "\n".join(page.read_text() for page in PAGES)


def code_blocks(page, language):
    """Return the page's code blocks in a language, except those marked as needing a cluster."""
    pattern = rf"(?<!needs a cluster -->\n)```{language}\n(.*?)```"
    return re.findall(pattern, page.read_text(), re.DOTALL)


def check_links(page):
    """The README is not part of the site, so only this checks its links."""
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', page.read_text())
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{file}#{anchor}"


def load_configs(page):
    for block in code_blocks(page, "yaml"):
        # A block may be only a part of a config, so the paper's system supplies the other keys.
        keys, _ = yaml_text.parse(block, page.name)
        aoi_jax.load_config(paper() | keys)


def parse_commands(page):
    """Check the flags of each sweep command. Running the commands would take far too long."""
    for line in "".join(code_blocks(page, "sh")).splitlines():
        if command := re.search(r"(?:aoi-jax|-m aoi_jax.sweep) (.*)", line):
            arguments = cli._parser().parse_args(shlex.split(command[1], comments=True))
            cli._overrides(arguments.set)


def run_python_examples(page):
    namespace = {"__name__": "example"}  # A block may use what the blocks before it define.
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in ("api", "own-model", "own-policy") else page for page in PAGES],
    ids=lambda page: page.name,
)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_links(page)
    # The configs of these two pages need a file of classes, so each has a test of its own.
    if page.stem not in ("tutorial", "own-model"):
        load_configs(page)
    parse_commands(page)
    run_python_examples(page)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    page = ROOT / "docs/tutorial.md"
    policy_source = code_blocks(page, "python")[0]
    assert len(policy_source.splitlines()) <= 15
    (tmp_path / "mine.py").write_text(policy_source)
    (tmp_path / "mine.yaml").write_text(code_blocks(page, "yaml")[0])
    _, *arguments = shlex.split(code_blocks(page, "sh")[0])
    finished = run_command(*arguments, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    best = read_csv(tmp_path / "results/mine/best.csv").set_index("policy")
    assert best["gap_at_most"]["Power (ours)"].between(0, 0.05).all()

    # The page has a table of more flags to try. Each is tried on a smaller sweep, except that
    # redrawing uses the results that are already there.
    smaller_sweep = ["--set", "slots=1000", "--set", "users.sensor.count=5"]
    for flags in re.findall(r"\| `(--.*)` \|", page.read_text()):
        overrides = [] if "redraw" in flags else smaller_sweep
        finished = run_command(*arguments, *overrides, *shlex.split(flags), cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
def test_the_page_on_own_models(tmp_path):
    page = ROOT / "docs/own-model.md"
    model_source = code_blocks(page, "python")[0]
    assert len([line for line in model_source.splitlines() if line]) <= 25
    (tmp_path / "version.py").write_text(model_source)
    (tmp_path / "version.yaml").write_text(code_blocks(page, "yaml")[0])
    _, *arguments = shlex.split(code_blocks(page, "sh")[0])
    finished = run_command(*arguments, "--set", "slots=20000", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    results = tmp_path / "results/version"
    table = read_csv(results / "summary.csv")
    least = table["aoi_optimal"] * (1 - 1e-7)  # A row may have no noise, but only that tolerance.
    assert (table["aoi"] + 3 * table["aoi_ci95"] > least).all()

    # Neither drawing again nor opening the results needs the class.
    (tmp_path / "version.py").unlink()
    (results / "aoi.pdf").unlink()
    finished = run_command("version.yaml", "--redraw", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert (results / "aoi.pdf").exists()
    assert len(aoi_jax.summary(aoi_jax.load_results(results / "results.nc"))) == len(table)


def test_everything_public_is_documented():
    results = aoi_jax.run(small(optimum=True, frontier=True))
    # The docs give a column without its user's name, its percentile or its age threshold.
    columns = {
        re.sub(r"\..*|(?<=_p)\d+|(?<=above_)\d+", "", column) for column in aoi_jax.summary(results)
    }
    options = cli._parser()._actions[2:]  # The first two are `--help` and the config.
    flags = [flag for option in options for flag in option.option_strings]
    names = [
        *aoi_jax.__all__,
        *policies.built_in_names(),
        *Scenario.keys(),
        *Settings.keys(),
        *flags,
        *columns,
        *results,
    ]
    # The docs mark a column that has an interval with a star.
    starred = {
        f"{name}_ci95" for name in re.findall(r"`(\w+?)(?:_\d+)?[.`]\S*(?: \+)? \*", ALL_TEXT)
    }
    missing = [
        name
        for name in names
        if f"`{name}" not in ALL_TEXT and name.replace("__", "_") not in starred
    ]
    assert missing == []
    assert all(getattr(aoi_jax, name) for name in aoi_jax.__all__)
