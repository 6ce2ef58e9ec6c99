"""The names, colours, marks, font and footnote of a figure, and the options that change them."""

import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import rgb_to_hsv, to_rgb
from matplotlib.image import imread

import aoi_jax
from aoi_jax import policies
from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import palette, style, words
from aoi_jax.sweep.cli import command
from tests.report.figure_checks import (
    assert_fit_to_print,
    drawn,
    footnote,
    legend_texts,
    lines_by_label,
    one_line,
)
from tests.systems import small

FIRST_RELEASE_RUN = Path(__file__).parent.parent / "stored/v1/run"


def renamed(results, *names):
    """The results as if the config had these policies, of which it holds the first two."""
    stored = json.loads(results.attrs["config"])
    stored["policies"] = [{"name": name, "label": name} for name in names]
    return results.assign_coords(policy=list(names[:2])).assign_attrs(config=json.dumps(stored))


def test_built_in_policies_have_proper_names_that_labels_replace(at_one_v):
    assert set(palette.BUILT_IN) == set(policies.built_in_names())
    assert legend_texts(drawn(at_one_v))[:2] == ["psDPP", "Round robin"]
    assert legend_texts(drawn(at_one_v, labels={"round_robin": "RR"}))[:2] == ["psDPP", "RR"]


def test_symbols_are_typeset_and_names_are_not(target_sweep):
    assert words.axis_label(target_sweep, "users.*.channel.p11").endswith(" $p_{11}$")
    assert words.setting(target_sweep, "users.a.channel.p01", 0.5) == "a $p_{01}$ = 0.5"
    assert words.axis_label(target_sweep, "policies.round_robin.p") == "$p$ of Round robin"
    results = renamed(target_sweep, "$x^$", "greedy").isel({"users.b.target": 0})
    title = drawn(results, "schedule").axes[0].title
    assert one_line(title.get_text()) == r"\$x^\$, b target = 0.5, $V$ = 0.3"
    assert title.get_parse_math()
    figure = drawn(results, "convergence", labels={"b target = 0.5, V = 1": "large"})
    assert legend_texts(figure)[:2] == ["b target = 0.5, $V$ = 0.3", "large"]
    assert_fit_to_print(figure)


@pytest.mark.parametrize(
    "others", [["psdpp"], ["psdpp", "whittle_exact", "greedy"], ["pfdpp", "lagrangian", "whittle"]]
)
def test_an_own_policy_is_on_top_in_a_hue_of_its_own(at_one_v, others):
    results = renamed(at_one_v, "Mine", *others)
    own, *rest = palette.looks(results, PlotOptions()).values()
    own_hue, *hues = (rgb_to_hsv(to_rgb(look["color"]))[0] for look in (own, *rest))
    assert min(abs((hue - own_hue + 0.5) % 1 - 0.5) for hue in hues) > 0.1
    assert own["marker"] not in [look["marker"] for look in rest]
    lines = drawn(results).axes[0].lines
    colours_from_top = [line.get_color() for line in sorted(lines, key=lambda line: -line.zorder)]
    count = colours_from_top.count(own["color"])
    assert colours_from_top[:count] == [own["color"]] * count


def test_unmet_changes_the_marker_and_not_settled_stands_beside_it(at_one_v):
    status = at_one_v["status"].where(False, "unmet")
    results = at_one_v.assign(status=status, settled=0 * at_one_v["gap"])
    lines = lines_by_label(drawn(results, styles={"round_robin": {"marker": "+"}}).axes[0])
    assert (lines["unmet"].get_marker(), lines["unmet"].get_markerfacecolor()) == ("o", "white")
    assert lines["not settled"].get_marker().vertices.min() > 0
    assert style.CENTRED_FLAG_STYLES["not settled"]["marker"].vertices[:, 1].min() < 0


@pytest.mark.parametrize("label", ["round_robin", "Round robin"])
def test_a_policys_style(at_one_v, label):
    styles = {label: {"color": (1, 0, 0), "linestyle": (0, (4, 2))}, "psdpp": {"marker": "*"}}
    lines = lines_by_label(drawn(at_one_v, styles=styles).axes[0])
    looks = [
        (line.get_color(), line.get_marker()) for line in map(lines.get, ("Round robin", "psDPP"))
    ]
    assert looks == [("#ff0000", "<"), ("#D55E00", "*")]
    with pytest.raises(aoi_jax.InputError, match=r"styles.psdp: .* Did you mean 'psdpp'"):
        drawn(at_one_v, styles={"psdp": {"marker": "*"}})


def test_the_footnote_can_be_removed_or_replaced(at_one_v):
    without = aoi_jax.plot(at_one_v, footnote=False)
    assert {figure.get_supxlabel() for figure in without.values()} == {""}
    assert without["aoi"].get_figheight() < drawn(at_one_v).get_figheight()
    long_text = r"Ours, with $\lambda = 1 + \mu$ and more words. " * 4
    for text, shown in ((long_text, long_text.strip()), ("$x^$", r"\$x^\$")):
        figure = drawn(at_one_v, footnote=text)
        assert footnote(figure) == shown
        assert_fit_to_print(figure)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("font", "embedded"), [("stixgeneral", "STIX"), ("serif", "DejaVuSerif"), ("cmr10", "Cm")]
)
def test_the_font_holds_for_text_and_math_when_saved_later(at_one_v, font, embedded):
    figure = drawn(at_one_v, font=font, y="age_above_2")
    figure.axes[1].set_ylim(-5, 5)  # This makes new ticks, some with a minus sign.
    saved = io.BytesIO()
    figure.savefig(saved, format="pdf")
    fonts = re.findall(r"/BaseFont /(?:\w+\+)?([\w-]+)", saved.getvalue().decode("latin-1"))
    assert fonts
    assert [name for name in fonts if not name.lower().startswith(embedded.lower())] == []


def test_the_options_redraw_results_of_the_first_release(tmp_path):
    run = shutil.copytree(FIRST_RELEASE_RUN, tmp_path / "run")
    options = "figures=aoi", "font=serif", "footnote=false", "yscale=log", "x=throughput.video"
    flags = [f"--set=plots.{option}" for option in (*options, "styles.psdpp.color='#00FF00'")]
    assert command([str(run), "--redraw", "--out", str(tmp_path / "new"), *flags]) == 0
    assert np.all(imread(tmp_path / "new/aoi.png")[..., :3] == (0, 1, 0), axis=-1).any()


def test_the_options_are_stored_with_the_results():
    styles = {"psdpp": {"color": 0.5, "linestyle": [0, [3, 1]]}, "greedy": {"marker": "o"}}
    config = small(policies=["psdpp", "greedy"], plots={"styles": styles, "footnote": "Ours"})
    figure = drawn(aoi_jax.run(config, policies=["psdpp"]))
    assert (figure.axes[0].lines[0].get_color(), footnote(figure)) == ("0.5", "Ours")


@pytest.mark.parametrize(
    ("plots", "message"),
    [
        ({"font": "Nonesuch Pro"}, "plots.font: Matplotlib finds no font 'Nonesuch Pro'. Install"),
        ({"font": "STIXGenral"}, "Did you mean 'STIXGeneral'"),
        ({"footnote": ["a"]}, "plots.footnote: .* Write false to remove it"),
        ({"yscale": "logit"}, "plots.yscale: .* Write auto, linear, log or symlog"),
        ({"styles": {"psdpp": {"color": "bleu"}}}, "psdpp.color: 'bleu' is not a colour"),
        ({"styles": {"psdpp": {"color": None}}}, "psdpp.color: .* starts with # in quotes"),
        ({"styles": {"psdpp": {"colour": "red"}}}, "Did you mean 'color'"),
        ({"styles": {"psdpp": {"marker": "circle"}}}, "psdpp.marker: 'circle' is not a marker"),
        ({"styles": {"psdpp": {"linestyle": [0, [0, 0]]}}}, "linestyle: .* is not a line style"),
        ({"styles": {"psdpp": "red"}}, "plots.styles.psdpp: must be a mapping"),
        ({"styles": {"mine": {"color": "red"}}}, "plots.styles.mine: no policy has this label"),
        ({"x": "energy"}, r"plots.x: 'energy' is not swept. .* such as energy.\(all\)"),
        ({"x": "energy.c"}, "plots.x: there is no user 'c'"),
        ({"x": "backlog.a"}, "plots.x: the user 'a' has no backlog"),
        ({"x": "collision_share"}, "plots.x: .* Add 'access: random'"),
        ({"x": "gap"}, "plots.x: needs the optimum"),
        ({"x": "aoi"}, "plots.x: AoI is on the vertical axis too"),
        ({"x": "energy.a", "y": "energy.a"}, "plots.x: 'energy.a' is on the vertical axis too"),
        ({"x": "energy.a", "figures": "heatmap"}, "a heatmap cannot have a measured axis"),
    ],
)
def test_a_bad_option_is_refused_before_the_run(plots, message):
    with pytest.raises(aoi_jax.InputError, match=message) as refusal:
        aoi_jax.load_config(small(plots=plots))
    assert "\n" not in str(refusal.value)


def test_checking_a_config_imports_matplotlib_only_for_a_font_or_a_style():
    config = small(plots={"footnote": False, "yscale": "log", "x": "energy.a"})
    program = (
        "import sys; from aoi_jax.config.loading import check_config, read_source;"
        f"check_config(*read_source({config!r}));"
        "sys.exit(bool({'jax', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
