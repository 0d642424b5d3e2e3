"""Where in time the fit misses."""

from matplotlib.artist import Artist

from popfit.report.figures.marks import draw_dots, few_ticks
from popfit.report.figures.style import GREY, Colours, legend, panels, shortened, treatment_line
from popfit.report.page.blocks import Plot
from popfit.report.page.section import Section
from popfit.report.text.effects import has_effects
from popfit.report.text.names import species_names, time_label
from popfit.report.text.process import is_random
from popfit.results.records.checks import CurvesRecord
from popfit.results.saved import Results

MOST_PANELS = 12
MOST_LINES = 6


def build(results: Results) -> Section | None:
    best, colours = results.ranked[0], Colours.of(results)
    record = results.read(CurvesRecord, best)
    if record is None or not record.quantities:
        return None
    shown = dict(list(record.quantities.items())[:MOST_PANELS])
    treatments = sorted({treatment for quantity in shown.values() for treatment in quantity.mean_residuals})
    # Treatments can miss in opposite directions, which one mean would hide.
    apart = 1 < len(treatments) <= MOST_LINES
    figure, all_axes = panels(len(shown), height=1.9)
    entries: dict[str, Artist] = {}
    for axes, (name, quantity) in zip(all_axes, shown.items(), strict=True):
        axes.axhline(0, color=GREY, linewidth=0.7)
        draw_dots(axes, quantity.residuals)
        lines = quantity.mean_residuals if apart else {"": quantity.residuals.averages}
        for treatment, means in lines.items():
            look = treatment_line(treatments.index(treatment)) if apart else {"color": colours.model(best)}
            [entries[shortened(treatment)]] = axes.plot(means.time, means.mean, linewidth=1.1, **look)
        axes.set_title(shortened(species_names(results, best)[name]))
        axes.set_xlabel(shortened(time_label(results, best)))
        if axes.get_position().x0 == all_axes[0].get_position().x0:
            axes.set_ylabel("Standardised residual" if record.standardised else "Observed − fitted")
        few_ticks(axes)
    if apart:
        legend(figure, entries)
    where = "at each time in each treatment" if apart else "at each time"
    caption = f"Residuals of {best} (dots), with their mean {where} (line)."
    if is_random(results, best):
        caption += (
            " They are one step ahead: each count against what the earlier ones of its replicate predict."
        )
    if has_effects(results, best):
        caption += (
            " Each replicate has its own likeliest values, which follow its counts, so these residuals are a little "
            "smaller than the true errors."
        )
    if any(len(q.residuals.time) < q.residuals.count for q in shown.values()):
        caption += " The dots are a random sample; the means use all."
    if record.standardised:
        caption += " They are normal scores under the fitted noise: about 95% should lie between −2 and 2."
    caption += " A good fit scatters evenly about zero; a long run on one side is something the model misses."
    return Section("Residuals", [Plot("residuals", figure, caption)])
