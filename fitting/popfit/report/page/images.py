"""Turning a figure into the bytes of an image file. Call these inside `plot_style()`."""

import io
import math
import warnings
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter, ScalarFormatter

from popfit.wording import number, power_of_ten, scientific

SIMULATED = "Simulated data"
_DPI = 200
_MOST_VECTOR_POINTS = 2500  # per panel; more are stored as pixels, so file size does not grow with the data
_STAMP_HEIGHT = 0.2  # inches
_CONTROLS = bytes(code for code in range(32) if code not in b"\t\n\r")
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def image(figure: Figure, kind: str = "png", *, simulated: bool = False) -> bytes:
    """The figure as "png", "svg" or "pdf", with no date or random name in it."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # SVG keeps text as text, so the browser supplies the scripts that matplotlib's font lacks.
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
        _finish(figure, simulated)
        figure.savefig(buffer, format=kind, dpi=_DPI, metadata=_UNDATED.get(kind))
    # A control character in a user's label would make the whole SVG unreadable.
    return buffer.getvalue().translate(None, _CONTROLS) if kind == "svg" else buffer.getvalue()


def _finish(figure: Figure, simulated: bool) -> None:
    for axes in figure.axes:
        _label_axes(axes)
        _rasterise_if_dense(axes)
    engine = figure.get_layout_engine()
    if simulated and not any(text.get_text() == SIMULATED for text in figure.texts):
        # A strip of its own at the bottom, where no legend or title can cover it.
        figure.set_figheight(figure.get_figheight() + _STAMP_HEIGHT)
        strip = _STAMP_HEIGHT / figure.get_figheight()
        figure.text(0.995, strip / 2, SIMULATED, ha="right", va="center", color="#9a3412", weight="bold")
        if isinstance(engine, ConstrainedLayoutEngine):
            engine.set(rect=(0, strip, 1, 1 - strip))
    if engine is not None:
        # Laid out once here, savefig does not draw the whole figure a second time to measure it.
        engine.execute(figure)
        figure.set_layout_engine(None)
        # The layout's last digits differ from run to run, and an SVG's names are hashes of them.
        for axes in figure.axes:
            left, bottom, width, height = (round(each, 7) for each in axes.get_position(original=True).bounds)
            axes.set_position((left, bottom, width, height))


def _label_axes(axes: Axes) -> None:
    """Replace matplotlib's logarithmic labels, which need the markup that our style turns off, and its
    "1e6" in a corner, which is easily overlooked and runs into the title."""
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set_major_formatter(FuncFormatter(_log_label))
        extreme = not 1e-4 < max(map(abs, axis.get_view_interval())) < 1e6
        if extreme and isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(FuncFormatter(lambda value, _: scientific(value, 8) if value else "0"))
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(NullFormatter())


def _log_label(value: float, _position: int | None = None) -> str:
    if value > 0 and not 1e-3 <= value < 1e5 and math.log10(value).is_integer():
        return power_of_ten(round(math.log10(value)))
    return number(value)


def _rasterise_if_dense(axes: Axes) -> None:
    sizes: list[tuple[Any, int]] = [(line, len(line.get_xydata())) for line in axes.lines]  # type: ignore[arg-type]
    sizes += [(collection, _points(collection)) for collection in axes.collections]
    if sum(size for _, size in sizes) > _MOST_VECTOR_POINTS:
        for artist, _ in sizes:
            artist.set_rasterized(True)


def _points(collection: Any) -> int:
    if hasattr(collection, "get_coordinates"):
        return int(collection.get_coordinates().size)
    return len(collection.get_offsets()) + sum(len(path.vertices) for path in collection.get_paths())
