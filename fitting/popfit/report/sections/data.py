"""What was read from the user's file."""

from popfit.report.page.blocks import Block, Bullets, Folded
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.results.records.study import DataRecord
from popfit.results.saved import Results


def build(results: Results) -> Section:
    read = results.require(DataRecord)
    blocks: list[Block] = [Bullets(read.lines)]
    for name in results.fits:
        if own := results.read(DataRecord, name):
            blocks.append(Folded(f"As read for {name}", [Bullets(own.lines)]))
    sentences = [Sentence(Topic.CAUTION, warning, Weight.MAJOR - 10) for warning in read.summary.warnings[:1]]
    return Section("What was read", blocks, sentences)
