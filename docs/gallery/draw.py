"""Redraw the pictures of docs/gallery.md: `python docs/gallery/draw.py [NAME ...]`."""

import io
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from popfit.dynamics.attractors.search import attractors
from popfit.dynamics.bifurcation.diagram import bifurcate
from popfit.dynamics.map.chart import outcome_map
from popfit.model.model import load_model
from popfit.report.figures.attractors import attractors_figure
from popfit.report.figures.bifurcation import diagram_figure
from popfit.report.figures.outcome_map import map_figure
from popfit.report.figures.style import INK, MODEL_COLOURS, SPECIES_COLOURS, legend, panels, plot_style
from popfit.report.page.images import image
from popfit.solve.ode import solve

WIDTH = 840  # pixels


def kuang_wang_2():
    model = load_model("kuang-wang")
    figure, (axes,) = panels(1, height=3.6)
    entries = {}
    for r1, colour in zip((0.827, 0.825, 0.82), MODEL_COLOURS, strict=False):
        found = attractors(model, {"r1": r1}, preset="hopf", starts=[{"N1": 11_000, "N2": 1, "P": 11_500}])
        (cycle,) = found
        label = f"r1 = {r1}: {cycle.type}, period {cycle.period:.1f}"
        [entries[label]] = axes.plot(cycle.orbit[:, 0], cycle.orbit[:, 2], color=colour)
    (hopf,) = bifurcate(model, preset="hopf", vary={"r1": (0.7, 1)}).points
    spot = hopf.state["N1"], hopf.state["P"]
    [entries[f"Hopf point, r1 = {hopf.value:.7f}"]] = axes.plot(*spot, "+", color=INK)
    axes.set(xlabel="N1", ylabel="P")
    legend(figure, entries)
    return figure


def kuang_wang_3():
    start = {"N1": 0.02, "N2": 2550.2, "P": 0.0106}
    figure, all_axes = panels(3, height=2.2)
    model, times = load_model("kuang-wang"), np.linspace(0, 60_000, 6000)
    (reached,) = attractors(model, preset="coexistence", starts=[start])
    path = solve(model, list(start.values()), model.values("coexistence"), times).states[0]
    for axes, name, series, colour in zip(all_axes, model.states, path.T, SPECIES_COLOURS, strict=False):
        axes.plot(times, series, color=colour, linewidth=0.6)
        axes.axhline(reached.state[name], color=INK, linewidth=0.7, linestyle="dashed")
        axes.set(xlabel="Time (week)", title=f"{name} → {reached.state[name]:.6g}")
    return figure


def hsu_3_5():
    values = {"alpha": 2.5, "beta": 1, "d1": 0.8, "d2": 0.9, "gamma_bar": 1}
    return map_figure(outcome_map("omnivory-scaled", values, vary={"gamma": (0, 4), "delta": (0, 3)}))


def hsu_3_8():
    diagram = bifurcate("omnivory-scaled", preset="chaos", vary={"beta": (0.06, 0.2)}, resolution=700)
    return diagram_figure(diagram, states=["z"])


def li_dai_8():
    vary = {"delta1": (0, 0.4), "delta2": (0, 0.3)}
    return map_figure(outcome_map("igp-competition-scaled", preset="cycle", vary=vary))


def li_dai_10():
    model, times = load_model("igp-competition-scaled"), np.linspace(0, 400, 4000)
    figure, all_axes = panels(2, height=2.4)
    start, entries = {"x": 0.19, "y": 0.5, "z": 0.3}, {}
    for axes, delta1 in zip(all_axes, (0.08, 0.4), strict=True):
        values = model.values("cycle", {"delta1": delta1})
        path = solve(model, list(start.values()), values, times).states[0]
        for name, series, colour in zip(model.states, path.T, SPECIES_COLOURS, strict=False):
            [entries[name]] = axes.plot(times, series, color=colour, linewidth=0.6)
        axes.set(
            xlabel="Time", title=f"delta1 = {delta1}: {attractors(model, values, starts=[start])[0].type}"
        )
    legend(figure, entries)
    return figure


def bai_2():
    values = {"theta": 0.12, "alpha": 0.42, "beta": 0.88, "a1": 1.5, "a2": 1.1}
    return map_figure(outcome_map("igp-allee-scaled", values, vary={"d1": (0, 1.2), "d2": (0.3, 1.3)}))


def bai_5():
    diagram = bifurcate("igp-allee-scaled", preset="fig14", vary={"theta": (0, 0.5)})
    return diagram_figure(diagram, states=["x"])


def bai_13():
    return _basins("fig13", [(0.1, 0.8, 0.8), (0.5, 0.6, 0.7), (0.8, 0.1, 0.55)])


def bai_17():
    return _basins("fig17", [(0.1, 0.2, 0.4), (0.5, 0.4, 0.1), (0.8, 0.1, 0.2)])


def _basins(preset, starts):
    found = attractors(
        "igp-allee-scaled",
        preset=preset,
        starts=[dict(zip("xyz", start, strict=True)) for start in starts],
        box={"x": (0, 1), "y": (0, 0.8), "z": (0.1, 0.1)},
        plane=("x", "y"),
    )
    return attractors_figure(found, [each.orbit for each in found])


PICTURES = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        kuang_wang_2,
        kuang_wang_3,
        hsu_3_5,
        hsu_3_8,
        li_dai_8,
        li_dai_10,
        bai_2,
        bai_5,
        bai_13,
        bai_17,
    )
}


def main(names, folder=Path(__file__).parent):
    for name in names or PICTURES:
        with plot_style():
            picture = Image.open(io.BytesIO(image(PICTURES[name]()))).convert("RGB")
        picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.BOX)
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(folder / f"{name}.png", optimize=True)
        print(folder / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
