from dataclasses import replace

import pytest

from popfit.study.pipeline import STAGES


@pytest.fixture(scope="session")
def only():
    """The pipeline with only the fit and the named stages wanted. A keyword gives a stage another function."""

    def choose(*names, **stand_ins):
        def chosen(stage):
            if stage.name in stand_ins:
                return replace(stage, work=stand_ins[stage.name])
            return (
                stage
                if stage.name in ("search", "fit", "comparison", *names)
                else replace(stage, when=lambda _: False)
            )

        return [chosen(stage) for stage in STAGES]

    return choose
