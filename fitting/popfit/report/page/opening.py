"""Choosing the few sentences that open the report."""

from collections.abc import Iterable
from dataclasses import dataclass

from popfit.report.page.section import Sentence, Topic, Weight

ROOM = {Topic.VERDICT: 2, Topic.FATE: 2, Topic.CAUTION: 4}
MOST_WORDS = 150  # past this, only major points are added


@dataclass(frozen=True)
class Offer:
    """A sentence, and the anchor of the section that backs it."""

    sentence: Sentence
    anchor: str


def opening(offers: Iterable[Offer], best: str | None) -> dict[Topic, list[Offer]]:
    """The weightiest sentences of each topic that has any. Critical ones get in even if the room is full."""
    chosen: dict[Topic, list[Offer]] = {topic: [] for topic in Topic}
    said: set[str] = set()
    for offer in sorted(offers, key=lambda offer: -offer.sentence.weight):
        sentence = offer.sentence
        fits = sentence.model in (None, best) and len(chosen[sentence.topic]) < ROOM[sentence.topic]
        if sentence.weight < Weight.MAJOR:
            fits &= sum(len(text.split()) for text in (*said, sentence.text)) <= MOST_WORDS
        if sentence.text not in said and (fits or sentence.weight >= Weight.CRITICAL):
            chosen[sentence.topic].append(offer)
            said.add(sentence.text)
    return {topic: lifted for topic, lifted in chosen.items() if lifted}
