"""Assembling the sections into one self-contained page."""

import base64
import math
import re
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from popfit.errors import InputError
from popfit.records import write_atomically
from popfit.report.contents import PARTS, SectionModule
from popfit.report.figures.style import plot_style
from popfit.report.page import mathml
from popfit.report.page.blocks import Caution
from popfit.report.page.layout import Layout, SetSection
from popfit.report.page.opening import Offer, opening
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.results.records.study import DataRecord
from popfit.results.saved import Results
from popfit.wording import counted

PAGE = "report.html"


def write_report(results: Results, folder: Path) -> list[str]:
    """Write report.html and figures/ into `folder`, and return the opening sentences as plain text.

    The same results give the same page, to rounding in the figures' layout.
    """
    layout = Layout(results.simulated)
    built: dict[str, SetSection] = {}
    contents: dict[str, list[str]] = {}
    with plot_style():
        for part, modules in PARTS.items():
            for module in modules:
                anchor = module.__name__.rpartition(".")[2]
                if section := _section(module, anchor, results, layout):
                    built[anchor] = section
                    contents.setdefault(part, []).append(anchor)
    offers = [Offer(sentence, anchor) for anchor, section in built.items() for sentence in section.sentences]
    best = results.ranked[0]
    # Nothing is concluded from a fit with more parameters than its observations can bear.
    chosen = opening(offers, None if math.isnan(results.fits[best].aicc) else best)
    source = results.require(DataRecord).summary.source
    page = _template().render(
        title=results.title,
        byline=f"{counted(len(results.fits), 'model')} fitted to {source} by popfit",
        simulated=results.simulated,
        opening=chosen.lifted,
        further=chosen.further,
        sections=built,
        contents=contents,
        numbers={anchor: count for count, anchor in enumerate(built, 1)},
    )
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for path, content in {**layout.files, PAGE: page.lstrip().encode()}.items():
        write_atomically(folder / path, content)
    said = [offer.sentence.text for offers in chosen.lifted.values() for offer in offers]
    return (
        [*said, f"The report has {counted(len(chosen.further), 'further caution')}."]
        if chosen.further
        else said
    )


def _section(module: SectionModule, anchor: str, results: Results, layout: Layout) -> SetSection | None:
    try:
        section = module.build(results)
        return SetSection(section.title, layout.set(section.blocks), section.sentences) if section else None
    except InputError:
        raise  # damaged results: better to stop than to replace a whole report with one full of holes
    except Exception as error:  # a fault in one drawing must not cost the user the others
        title = anchor.replace("_", " ").capitalize()
        said = f"The section “{title}” could not be drawn ({type(error).__name__}: {error})."
        advice = " This is a fault in popfit; the numbers are in results.json."
        return SetSection(title, [Caution(said + advice)], [Sentence(Topic.CAUTION, said, Weight.CRITICAL)])


def _prose(text: str) -> Markup:
    """Escaped text, with what messages put in `backticks` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("popfit.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["kind"] = lambda block: "str" if isinstance(block, str) else type(block).__name__
    environment.filters["prose"] = _prose
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.globals.update(left_side=mathml.left_side, right_side=mathml.right_side)
    return environment.get_template(PAGE)
