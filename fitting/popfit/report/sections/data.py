"""What was read from the user's file."""

from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Bullets, Folded
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.results.saved import Results


def build(results: Results, colours: Colours) -> Section:
    summary = results.record["data"]
    blocks: list[Block] = [Bullets(summary["lines"])]
    own: dict[str, Any] = {
        name: record["data"] for name, record in results.models.items() if "data" in record
    }
    blocks += [Folded(f"As read for {name}", [Bullets(read["lines"])]) for name, read in own.items()]
    sentences = [Sentence(Topic.CAUTION, warning, Weight.MAJOR - 10) for warning in summary["warnings"][:1]]
    return Section("What was read", blocks, sentences)
