"""Every failure and warning, in full."""

from collections.abc import Sequence

from popfit.report.page.blocks import Block, Bullets, Caution, Heading
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.verdicts.ranking import UNFITTED, unfitted
from popfit.results.records.fit import PointRecord
from popfit.results.records.study import Failure, FailuresRecord
from popfit.results.saved import Results
from popfit.wording import listed


def build(results: Results) -> Section | None:
    failures = results.require(FailuresRecord).failures
    blocks: list[Block] = [Caution(str(failure)) for failure in failures]
    owners: dict[str, list[str]] = {}
    for name in results.ranked:
        for warning in results.fits[name].warnings:
            owners.setdefault(warning, []).append(name)
    shared = [warning for warning, names in owners.items() if len(names) == len(results.fits)]
    if general := list(dict.fromkeys([*results.warnings, *shared])):
        blocks.append(Bullets(general))
    for name in results.ranked:
        if own := [warning for warning in results.fits[name].warnings if warning not in general]:
            blocks += [Heading(name), Bullets(own)]
    title = "Failures and warnings" if failures else "All warnings"
    return Section(title, blocks, _sentences(results, failures)) if blocks else None


def _sentences(results: Results, failures: Sequence[Failure]) -> list[Sentence]:
    best, absent = results.ranked[0], unfitted(results)
    cautions = point.cautions if (point := results.read(PointRecord, best)) else ()
    sentences = [Sentence(Topic.CAUTION, text, Weight.MAJOR + 5, best) for text in cautions[:2]]
    if absent:
        which = f"The {'models' if len(absent) > 1 else 'model'} {listed(absent, most=4)}"
        text = f"{which} could not be fitted, and had no part in the comparison."
        sentences.append(Sentence(Topic.CAUTION, text, Weight.CRITICAL, subject=UNFITTED))
    steps: dict[str, list[str]] = {}
    for failure in failures:
        if failure.model not in absent:
            steps.setdefault(failure.title, []).extend(filter(None, [failure.model]))
    if steps:
        named = [
            f"“{title}” for {listed(own, most=2)}" if own else f"“{title}”" for title, own in steps.items()
        ]
        text = f"Part of the analysis failed and is missing: {listed(named, most=3)}."
        sentences.append(Sentence(Topic.CAUTION, text, Weight.CRITICAL))
    return sentences
