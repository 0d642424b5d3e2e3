"""Every failure and warning, in full."""

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Bullets, Caution, Heading
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.results.saved import Results
from popfit.study.ledger import failure_line
from popfit.wording import listed


def build(results: Results, colours: Colours) -> Section | None:
    blocks: list[Block] = [Caution(failure_line(failure)) for failure in results.failures]
    owners: dict[str, list[str]] = {}
    for name in results.ranked:
        for warning in results.models[name]["warnings"]:
            owners.setdefault(warning, []).append(name)
    shared = [warning for warning, names in owners.items() if len(names) == len(results.models)]
    if general := list(dict.fromkeys([*results.warnings, *shared])):
        blocks.append(Bullets(general))
    for name in results.ranked:
        if own := [warning for warning in results.models[name]["warnings"] if warning not in general]:
            blocks += [Heading(name), Bullets(own)]
    title = "Failures and warnings" if results.failures else "All warnings"
    return Section(title, blocks, _sentences(results)) if blocks else None


def _sentences(results: Results) -> list[Sentence]:
    unfitted = [f["model"] for f in results.failures if f["model"] and f["model"] not in results.models]
    best = results.ranked[0]
    cautions = (results.drawing("fit", best) or {}).get("cautions", ())
    sentences = [Sentence(Topic.CAUTION, text, Weight.MAJOR + 5, best) for text in cautions[:2]]
    if unfitted:
        which = f"The model{'s' * (len(unfitted) > 1)} {listed(unfitted, most=4)}"
        text = f"{which} could not be fitted, and had no part in the comparison."
        sentences.append(Sentence(Topic.CAUTION, text, Weight.CRITICAL))
    steps: dict[str, list[str]] = {}
    for failure in results.failures:
        if failure["model"] not in unfitted:
            steps.setdefault(failure["title"], []).extend(filter(None, [failure["model"]]))
    if steps:
        named = [
            f"“{title}”{f' for {listed(models, most=2)}' * bool(models)}" for title, models in steps.items()
        ]
        text = f"Part of the analysis failed and is missing: {listed(named, most=3)}."
        sentences.append(Sentence(Topic.CAUTION, text, Weight.CRITICAL))
    return sentences
