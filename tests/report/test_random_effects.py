"""A study with random effects, as its user meets it: two questions kept apart. The counts are simulated."""

import copy
import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from competitors import MEDIANS, counts

from popfit import run_study
from popfit.report.figures.style import plot_style
from popfit.report.page.blocks import Folded, Plot, Table
from popfit.report.sections import replicates
from popfit.report.verdicts.doubts import doubts
from popfit.report.verdicts.new_replicates import new_replicates_verdict

MODEL, HOSTILE = "lv-competition", "=<b>$x$</b>"
STUDY = f"""
models = ["{MODEL}"]
noise = "poisson"
starts = 2
[data]
file = "counts.csv"
time = "week"
replicate = "cage"
t0 = 0
simulated = true
[initial]
N1 = 10
N2 = 10
[parameters]
r1 = {{ value = 1, random = true }}
a21 = {{ value = 0.002, random = true }}
""" + "\n".join(
    f"{name} = {{ value = {MEDIANS[name]}, fixed = true }}" for name in ("r2", "a11", "a12", "a22")
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Every cage has the same r1, and the very same counts until a21 can tell: so sd_r1 runs to zero."""
    folder, table = tmp_path_factory.mktemp("effects"), counts(6, {"a21": 0.3})[0]
    early = table.week < 6
    table.loc[early, "N1"] = table[early].groupby("week").N1.transform("mean").round().astype(int)
    table.replace({"cage": {"c0": HOSTILE}}).to_csv(folder / "counts.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    found = run_study(folder / "study.toml", output=folder / "out", mcmc=False)
    assert not found.failures
    return found


def section(results, anchor):
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page and HOSTILE not in page
    return html.unescape(
        re.sub(r"<.*?>", " ", re.search(f'<section id="{anchor}".*?</section>', page, re.DOTALL)[0])
    )


def test_the_opening_keeps_the_typical_replicate_apart_from_new_ones(results):
    typical, new = section(results, "summary").split("In the long run")[1].split("New replicates")
    assert "in the typical replicate" in typical and "%" not in typical
    assert re.search(r"About \d+% \(\d+% to \d+%\) of new replicates would keep both species", new)
    assert "rough guide" in new and "Risk of loss" not in typical + new
    for anchor in ("curves", "equilibria", "persistence", "attractors", "tipping"):
        assert "the typical replicate" in section(results, anchor)


def test_every_replicate_is_in_the_results_the_table_and_the_report_with_its_label_as_text(results):
    cages = results.models[MODEL]["replicates"]
    assert sorted(cage["replicate"] for cage in cages) == [HOSTILE, "c1", "c2", "c3", "c4", "c5"]
    table = pd.read_csv(results.folder / f"replicates-{MODEL}.csv")
    assert f"'{HOSTILE}" in set(table.replicate) and table.simulated_data.all()
    assert table.value.tolist() == pytest.approx(
        [own["value"] for c in cages for own in c["parameters"].values()]
    )
    assert HOSTILE in section(results, "replicates")


def test_a_spread_at_zero_is_a_finding_and_gives_no_replicate_an_interval(results):
    text = section(results, "parameters")
    assert "sd_r1 ran to zero" in text and "bound" not in text and "take the spreads as known" in text
    for cage in results.models[MODEL]["replicates"]:
        assert cage["parameters"]["r1"]["interval"] is None and cage["parameters"]["r1"]["shrinkage"] > 0.9
        assert cage["parameters"]["a21"]["interval"] and cage["parameters"]["a21"]["shrinkage"] < 0.1


def test_nothing_is_put_down_to_process_noise_or_ranked_by_squared_errors(results):
    assert "process" not in section(results, "paths").lower()
    text = section(results, "comparison")
    assert "clearly support random effects" in text and "about each replicate's own curve" in text
    split = results.models[MODEL]["paths"]["variance"]["N2"]
    assert split["next_count"] is None and split["at_end"]["share"] > 0.8


def rewritten(results):
    copied = replace(results, record=copy.deepcopy(results.record))
    return copied, copied.models[MODEL]


@pytest.mark.parametrize(
    ("share", "interval", "said"),
    [
        (0.4, [0.15, 0.7], "About 40% (15% to 70%) of new replicates would keep both species"),
        (0.5, [0.0, 1.0], "The data cannot tell what share of new replicates would keep both species"),
        (1.0, [1.0, 1.0], "Over 99% of new replicates"),
        (0.97, [1.0, 1.0], "About 97% (97% to > 99%) of new replicates"),
    ],
)
def test_a_share_is_put_no_more_surely_than_its_interval_allows(results, share, interval, said):
    copied, model = rewritten(results)
    model["new_replicates"][0]["all_persist"] |= {"share": share, "interval": interval}
    assert new_replicates_verdict(copied, MODEL).text.startswith(said)


def test_six_hundred_replicates_are_summed_up(results):
    copied, model = rewritten(results)
    model["replicates"] = [cage | {"replicate": f"r{n}"} for n, cage in enumerate(model["replicates"] * 100)]
    with plot_style():
        blocks = replicates.build(copied).blocks
    [_, tally], [plot] = ([block for block in blocks if isinstance(block, kind)] for kind in (Table, Plot))
    assert np.sum([row[tally.columns.index("Replicates")] for row in tally.rows]) == 600
    assert len(tally.rows) <= 3 and plot.figure.get_figheight() < 4
    assert all(len(block.blocks[0].rows) < 600 for block in blocks if isinstance(block, Folded))


@pytest.mark.parametrize("suggested", ["auto", None])
def test_correlated_errors_are_first_sent_to_auto_unless_the_study_has_it(results, suggested):
    copied, model = rewritten(results)
    model["misfit"]["correlations"]["successive"]["detected"] = True
    model["misfit"]["suggested_variation"] = suggested
    model["warnings"] = ["Errors are correlated. Try [process]."]
    [remedy] = [doubt.remedy for doubt in doubts(copied, MODEL) if doubt.subject == "correlation"]
    assert remedy == ('set `variation = "auto"` or ' if suggested else "") + "try `[process]`"


@pytest.mark.slow
def test_with_process_noise_too_the_fates_are_the_skeletons_and_only_the_end_holds_the_effects(tmp_path):
    counts(4, {"a21": 0.3})[0].to_csv(tmp_path / "counts.csv", index=False)
    study = STUDY.replace("value = 1, random = true", "value = 1, fixed = true")
    noise = '\nenvironmental_N2 = { value = 0.05, fixed = true }\n[process]\nenvironmental = ["N2"]'
    (tmp_path / "study.toml").write_text(study + noise)
    found = run_study(tmp_path / "study.toml", output=tmp_path / "out", mcmc=False)
    assert not found.failures and "the skeleton" in section(found, "replicates")
    assert "In the skeleton, " in section(found, "summary")
    split = found.models[MODEL]["paths"]["variance"]["N2"]
    # Two weeks of noise alone, less what density dependence takes back.
    assert 0.04 < split["next_count"]["process"] < 1.1 * 0.05 * np.sqrt(2)
    assert split["at_end"]["process"] > 0.5
