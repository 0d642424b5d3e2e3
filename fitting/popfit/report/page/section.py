"""What a section of the report is."""

from dataclasses import dataclass
from enum import Enum, IntEnum

from popfit.report.page.blocks import Block


class Topic(Enum):
    """The three questions that the opening answers, in this order."""

    VERDICT = "Which model"
    FATE = "In the long run"
    CAUTION = "Read with care"


class Weight(IntEnum):
    """How much a sentence matters. Any integer will do; these are the landmarks."""

    MINOR = 25  # lifted only when there is room
    NOTABLE = 50  # a referee would mention it
    MAJOR = 75  # it changes what may be concluded
    CRITICAL = 100  # the results mislead without it: always lifted, whichever model it is about


@dataclass(frozen=True)
class Sentence:
    """A candidate for the opening: plain text of about 30 words at most, that stands on its own.

    Only the weightiest few of each topic are lifted, so the section must also say the thing itself.
    A sentence that names a `model` is lifted only when that is the best model; to say one thing of
    several models, offer one sentence for all of them and leave `model` out.
    """

    topic: Topic
    text: str
    weight: int = Weight.NOTABLE
    model: str | None = None


@dataclass(frozen=True)
class Section:
    """A titled run of blocks, and what it offers to the opening."""

    title: str
    blocks: list[Block]
    sentences: list[Sentence] | tuple[Sentence, ...] = ()
