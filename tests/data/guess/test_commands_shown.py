"""Commands and study files that popfit writes for its user to run."""

import shlex
import tomllib

import pytest

from popfit.data.options import DataOptions
from popfit.data.reader import read_dataset
from popfit.data.shell import shell_word
from popfit.study.file.draft import draft_study, study_text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("N=Lièvre", "N=Lièvre"),
        ("my counts.csv", '"my counts.csv"'),
        ("N=Cover (%)", '"N=Cover (%)"'),
        ("N=Gause's A&B", '"N=Gause\'s A&B"'),
        ("N=Yield ($)", "'N=Yield ($)'"),
        ("N=$a & b", "NAME"),
        ('N=6" pots', "NAME"),
        ("N=%TEMP%", "NAME"),
        ("two\nlines", "NAME"),
    ],
)
def test_text_is_quoted_for_every_shell_or_left_out(text, expected):
    assert shell_word(text, "NAME") == expected
    assert shlex.split(expected) in ([text], ["NAME"])


@pytest.mark.parametrize(("given", "warned"), [({}, True), ({"zero_after_loss": False}, False)])
def test_a_default_that_was_asked_for_reaches_the_study(saved, given, warned):
    path = saved("t,N\n0,3\n1,0\n2,NA\n")
    draft = draft_study(path, ["logistic"], DataOptions(**given), to_edit=False)
    keys = tomllib.loads(study_text(draft, "title", path.name, draft.entries, None))["data"]
    assert keys == {"file": "counts.csv", "time": "t", "columns": {"N": "N"}} | given
    assert bool(read_dataset(path, DataOptions(**keys)).summary.warnings) is warned
