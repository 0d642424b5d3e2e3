"""What a section of the report is.

A section is a module in `popfit.report.sections`, found by listing that package, which has

    order = 40                                                    # its place in the report
    def build(results: Results, colours: Colours) -> Section | None     # None: nothing to show

`build` reads saved results and returns blocks (`popfit.report.blocks`); it solves and estimates nothing.
It runs inside `plot_style()`. If it raises, the report says so in its place and the rest is still made.

Orders: 10s the data and fitted curves, 20s comparison, 30s equations, parameters and their uncertainty,
40s residuals and other checks of the fit, 50s the posterior, 60s and 70s dynamics, 90s reproduction.
"""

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
