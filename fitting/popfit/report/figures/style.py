"""The look of every figure. Create, draw and save figures inside `with plot_style():`; never use pyplot.

The style turns matplotlib's `$...$` markup off, so users' labels need no escaping and stay text.
Write symbols in Unicode.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from popfit.results.saved import Results

WIDTH = 7.0  # inches: the text width of the report, and a journal's two columns
INK, GREY, FAINT = "#1f2328", "#6b7280", "#d5d9de"

# Okabe and Ito's colours for models and Paul Tol's muted ones for species, so that no colour means both.
MODEL_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SPECIES_COLOURS = ("#332288", "#999933", "#AA4499", "#44AA99", "#882255", "#88CCEE", "#117733", "#CC6677")
_TREATMENT_COLOURS = ("#000000", "#BB5566", "#004488", "#B8860B", "#228833", "#663333")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "text.color": INK,
    "axes.prop_cycle": cycler(color=MODEL_COLOURS),
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares matplotlib from measuring every tick label again
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "figure.labelsize": 9,
    "figure.titlesize": 10,
    "lines.linewidth": 1.6,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "image.cmap": "cividis",
    "svg.fonttype": "none",
    "svg.hashsalt": "popfit",
    "pdf.fonttype": 42,
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in
       {"color": GREY, "labelcolor": INK, "labelsize": 8.5, "major.size": 3, "major.width": 0.7}.items()},
}  # fmt: skip


@dataclass(frozen=True)
class Colours:
    """One colour for each model and each species, the same in every figure."""

    models: Sequence[str]
    states: Sequence[str]

    @staticmethod
    def of(results: "Results") -> "Colours":
        models = [results.model(name) for name in results.fits]
        names = [*(s for model in models for s in model.states), *(o for m in models for o in m.observables)]
        return Colours(tuple(results.ranked), tuple(dict.fromkeys(names)))

    def model(self, name: str) -> str:
        return MODEL_COLOURS[self.models.index(name) % len(MODEL_COLOURS)]

    def line(self, name: str) -> dict[str, Any]:
        """Colour and dashes of a model's curve, as keywords: dashes tell models apart in grey print."""
        return {"color": self.model(name), "linestyle": _DASHES[self.models.index(name) % len(_DASHES)]}

    def species(self, name: str) -> str:
        """Colour of a state or observable."""
        return SPECIES_COLOURS[self.states.index(name) % len(SPECIES_COLOURS)]


@contextmanager
def plot_style() -> Iterator[None]:
    """Our settings over matplotlib's defaults, whatever the user's own configuration says."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _SETTINGS):
        yield


def panels(count: int = 1, columns: int | None = None, *, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """A figure and its `count` panels, row by row. `height` is per row; sizes are in inches.

    A panel costs about 50 ms to draw, so show what matters rather than everything.
    """
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height + 0.25), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """One legend above all panels, from {label: artist}, in as few rows as fit."""
    widths = [0.55 + 0.068 * len(label) for label in entries]  # inches
    for rows in range(1, len(widths) + 1):
        columns = math.ceil(len(widths) / rows)
        if sum(map(max, np.array_split(widths, columns))) <= figure.get_figwidth():
            break
    figure.set_figheight(figure.get_figheight() + 0.2 * rows)
    figure.legend(list(entries.values()), list(entries), loc="outside upper left", ncols=columns)


def treatment_line(index: int) -> dict[str, Any]:
    """Colour and dashes for the rare panel that holds several treatments."""
    colour = _TREATMENT_COLOURS[index % len(_TREATMENT_COLOURS)]
    return {"color": colour, "linestyle": _DASHES[index % len(_DASHES)]}


def shortened(label: str, most: int = 28) -> str:
    """A user's label, cut to fit a panel."""
    return label if len(label) <= most else label[: most - 1] + "…"
