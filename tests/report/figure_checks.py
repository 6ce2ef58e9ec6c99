"""What the tests of figures share: ways to read a figure, and to check that it is fit to print."""

import itertools

from matplotlib.text import Text

import aoi_jax


def visible_texts(figure):
    """The texts that a figure draws. Matplotlib also keeps labels for ticks outside the axes."""
    figure.draw_without_rendering()
    hidden = set()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            unused_ticks = {*axis.majorTicks, *axis.minorTicks} - set(axis._update_ticks())
            hidden |= {label for tick in unused_ticks for label in (tick.label1, tick.label2)}
    texts = dict.fromkeys(figure.findobj(Text))
    return [text for text in texts if text.get_visible() and text.get_text() and text not in hidden]


def assert_fit_to_print(figure, width=3.5):
    """Assert that all text has a size of 8 points, lies on the page, and overlaps no other text."""
    texts = visible_texts(figure)
    assert figure.get_figwidth() == width
    assert {text.get_fontsize() for text in texts} == {8}
    boxes = {text: text.get_window_extent().padded(-0.5) for text in texts}
    off_page = [text for text in texts if figure.bbox.count_contains(boxes[text].get_points()) < 2]
    assert off_page == []
    # The boxes of tilted labels overlap even where their letters do not.
    untilted = [text for text in texts if text.get_rotation() % 90 == 0]
    pairs = itertools.combinations(untilted, 2)
    assert [(one, other) for one, other in pairs if boxes[one].overlaps(boxes[other])] == []


def lines_by_label(axes):
    return {line.get_label(): line for line in axes.lines}


def drawn(results, name="aoi", **options):
    return aoi_jax.plot(results, figures=name, **options)[name]


def one_line(text):
    return " ".join(text.split())


def footnote(figure):
    return one_line(figure.get_supxlabel())


def legend_texts(figure):
    return [text.get_text() for text in figure.legends[0].texts]
