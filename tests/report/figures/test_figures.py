from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from popfit.report.figures.style import legend, panels, plot_style
from popfit.report.page.blocks import Plot, Table
from popfit.report.page.images import image
from popfit.report.page.layout import Layout


@pytest.fixture(autouse=True)
def style():
    with plot_style():
        yield


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


@pytest.mark.filterwarnings("error")
def test_labels_stay_text():
    figure, [axes] = panels()
    axes.set(title=r"$\oops{ 5$ <b>&", xlabel="蚜虫\x07")
    legend(figure, {"_hidden $x$": axes.plot([1, 2])[0]})
    assert {r"$\oops{ 5$ <b>&", "蚜虫", "_hidden $x$"} <= set(texts(image(figure, "svg")))


def test_extreme_and_logarithmic_axes_are_labelled_in_full():
    figure, [axes] = panels()
    axes.set(xlim=(0, 4e7), xticks=[0, 2.5e7], yscale="log", ylim=(1, 1e6))
    assert {"2.5×10⁷", "100", "10⁶"} <= set(texts(image(figure, "svg")))


def test_size_does_not_grow_with_the_points():
    figure, [axes] = panels()
    axes.plot(*np.random.default_rng(1).normal(size=(2, 50_000)), ".")
    assert len(image(figure, "svg")) < 300_000


def test_the_users_own_settings_neither_apply_nor_change():
    with matplotlib.rc_context({"text.usetex": True}):
        with plot_style():
            assert not matplotlib.rcParams["text.usetex"]
        assert matplotlib.rcParams["text.usetex"]


def test_names_cannot_steer_or_share_a_path():
    layout = Layout(simulated=False)
    layout.set([Plot(name, matplotlib.figure.Figure(), "") for name in ("../../A:\\b", "a b")])
    assert list(layout.files) == ["figures/01-a-b.svg", "figures/02-a-b.svg"]


def test_columns_of_numbers_are_told_from_words():
    rows = [["r1", 1234, "0.5 to 2", "on bound"], ["20 C", 0.12345, None, "0.3"]]
    [table] = Layout(simulated=True).set([Table("Values.", "abcd", rows)])
    assert table.styles == ["label", "number", "number", "number"]
    assert [row[1] for row in table.rows] == ["1,234", "0.123"]
    assert table.caption == "Values. Simulated data."
