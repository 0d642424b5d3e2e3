"""Whole reports, from real runs on data with known answers."""

import base64
import copy
import json
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from popfit import run_study
from popfit.report import render
from popfit.report.sections import comparison, parameters, residuals
from popfit.report.sections.equilibria import fitted_fate
from popfit.report.verdicts.long_run import long_run_verdict

SPECIES = "<script>a</script> $x^$"
TREATMENT = '"><img src=x> $1$'
MODEL = "../<i>up</i> & $m$"
STUDIES = Path(__file__).parents[2] / "data"


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.elements, self.parts, self.section = [], {}, None
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = {section: " ".join(" ".join(parts).split()) for section, parts in self.parts.items()}

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag in ("section", "nav", "header"):
            self.section = dict(attributes).get("id", tag)

    def handle_data(self, data):
        self.parts.setdefault(self.section, []).append(data)

    def values(self, name):
        return [attributes[name] for _, attributes in self.elements if name in attributes]


def logistic(t):
    return 300 / (1 + 59 * np.exp(-0.9 * t))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Logistic growth under awkward names, against two poor rivals."""
    folder = tmp_path_factory.mktemp("study")
    time = np.tile(np.arange(13.0), 4)
    counts = np.random.default_rng(1).poisson(logistic(time))
    frame = pd.DataFrame({"day": time, "jar": np.repeat(range(4), 13), "food": TREATMENT, SPECIES: counts})
    frame.to_csv(folder / "counts.csv", index=False)
    (folder / "good.toml").write_text(
        f"name = {json.dumps(MODEL)}\ndescription = '</p><u>`<s>`'\n[equations]\nN = 'r*N*(1 - N/K)'\n[parameters]\n"
        "r = { value = 1, unit = '<em>', meaning = '</td><em>' }\nK = 100\n"
    )
    (folder / "decay.toml").write_text(
        "[equations]\nN = '-m*N'\n[parameters]\nm = { value = 1, bounds = [0.01, 9] }\n"
    )
    (folder / "broken.toml").write_text("[equations]\nN = 'sqrt(-r*N - 1)'\n[parameters]\nr = 1\n")
    (folder / "study.toml").write_text(
        "title = '</title><script>x</script>'\nmodels = ['decay.toml', 'good.toml', 'broken.toml']\n# </pre><em>\n"
        "[data]\nfile = 'counts.csv'\nsimulated = true\ntime = 'day'\nreplicate = 'jar'\ntreatment = 'food'\n"
        f"columns = {{ N = {json.dumps(SPECIES)} }}\n[initial]\nN = 5\n"
    )
    return run_study(folder / "study.toml", folder / "out", mcmc=False, jobs=1)


@pytest.fixture(scope="module")
def page(results):
    return Page(results.folder)


def altered(results):
    return replace(results, record=copy.deepcopy(results.record))


def test_the_opening_gives_the_winner_the_fate_and_what_went_wrong(results, page):
    gap = results.models["decay"]["aicc"] - results.models[MODEL]["aicc"]
    capacity = results.models[MODEL]["parameters"]["K"]["value"]
    assert capacity == pytest.approx(300, rel=0.03)
    for expected in (
        f"{MODEL} fits clearly best: it leads decay by {gap:.1f} in AICc",
        f"{SPECIES} settles at {capacity:.0f}",
        "in AICc. broken could not be fitted, and is not ruled out",
        f"decay fails to reproduce the rise of {SPECIES}",
        "m in decay",
    ):
        assert expected in page.text["summary"]
    assert "became undefined" in page.text["cautions"]
    assert any(f"the rise of {SPECIES}" in warning for warning in results.models["decay"]["warnings"])
    assert results.models[MODEL]["missed_trends"] == []


def test_every_part_is_drawn(results, page):
    parts = {
        "data",
        "curves",
        "comparison",
        "parameters",
        "residuals",
        "multistart",
        "equilibria",
        "reproduce",
    }
    assert parts <= set(page.text)
    assert not any("could not be drawn" in text for text in page.text.values())
    assert [failure["model"] for failure in results.failures] == ["broken"]
    assert results.record["reproduce"]["command"] in page.text["reproduce"]


def test_users_text_stays_text(page):
    assert not {tag for tag, _ in page.elements} & {"script", "i", "u", "s", "em"}
    assert "</title><script>x</script>" in page.text["header"]
    assert "</td><em>" in page.text["parameters"]
    assert "</p><u> <s>" in page.text["parameters"]
    assert "# </pre><em>" in page.text["reproduce"]


def test_the_page_needs_no_other_file(results, page):
    embedded = [
        base64.b64decode(src.removeprefix("data:image/svg+xml;base64,")) for src in page.values("src")
    ]
    assert embedded == [path.read_bytes() for path in sorted((results.folder / "figures").iterdir())]
    assert set(page.values("href")) <= {f"#{anchor}" for anchor in page.values("id")}


def test_simulated_data_are_labelled_inside_every_figure(results, page):
    figures = [
        set(ElementTree.parse(path).getroot().itertext()) for path in sorted(results.folder.glob("figures/*"))
    ]
    assert len(figures) >= 4
    assert all("Simulated data" in texts for texts in figures)
    assert {SPECIES, TREATMENT, MODEL} <= figures[0]
    assert "Simulated data" in page.text["header"]


def test_curves_and_residuals_agree_with_the_closed_form(results):
    r, capacity = (results.models[MODEL]["parameters"][name]["value"] for name in "rK")
    drawing = results.drawing("curves", MODEL)
    [series] = drawing["series"]

    def exact(t):
        return capacity / (1 + (capacity / 5 - 1) * np.exp(-r * t))

    np.testing.assert_allclose(series["curves"][0], exact(series["clock"]), rtol=1e-6)
    expected = series["value"] - exact(series["time"])
    np.testing.assert_allclose(drawing["quantities"]["N"]["residuals"]["value"], expected, atol=1e-3)
    assert drawing["quantities"]["N"]["explained"] == pytest.approx(
        1 - np.mean(expected**2) / series["value"].var()
    )
    [plot] = results.drawing("phase", MODEL)["plots"]
    [size] = plot["grid"]
    np.testing.assert_allclose(plot["rates"][:, 0], r * size * (1 - size / capacity), atol=1e-9)
    assert plot["paths"][0]["after"][-1, 0] == pytest.approx(capacity)


def test_a_faulty_section_is_named_and_the_rest_redrawn_alike(results, tmp_path, monkeypatch):
    monkeypatch.setattr(residuals, "build", lambda results: 1 / 0)
    sentences = render.write_report(results, tmp_path)
    assert any("“Residuals” could not be drawn (ZeroDivisionError" in sentence for sentence in sentences)
    first = "figures/01-fitted-curves.svg"
    assert (tmp_path / first).read_bytes() == (results.folder / first).read_bytes()


@pytest.mark.parametrize(
    ("gap", "expected"),
    [
        (1.9, "The data cannot tell"),
        (2.1, "not decisively"),
        (10.1, "clearly best"),
        (None, "too few observations"),
    ],
)
def test_the_verdict_is_no_stronger_than_the_evidence(results, gap, expected):
    results = altered(results)
    results.comparison[1]["delta_aicc"] = gap
    assert expected in comparison.build(results).sentences[0].text


def test_a_best_model_no_better_than_a_flat_line_is_called_so(results):
    assert not any("flat line" in sentence.text for sentence in comparison.build(results).sentences)
    results = altered(results)
    del results.models[MODEL], results.comparison[0]
    assert "little or no better than a flat line" in comparison.build(results).sentences[-1].text


def test_the_best_models_doubtful_parameters_are_named(results):
    results = altered(results)
    results.models[MODEL]["parameters"]["r"].update(status="at-bound", stderr=None)
    results.models[MODEL]["parameters"]["K"].update(status="unidentifiable", stderr=None)
    sentence = parameters.build(results).sentences[0]
    assert "r ended on a bound, and K is not determined" in sentence.text


def test_the_fate_is_qualified_by_a_close_rival_and_a_deep_trough(results):
    assert "But" not in fitted_fate(results, MODEL) and "decay" not in fitted_fate(results, MODEL)
    results = altered(results)
    results.comparison[1]["delta_aicc"] = 1.0
    results.models[MODEL]["fates"][0]["lowest"]["N"] = 0.002
    for text in fitted_fate(results, MODEL), long_run_verdict(results, MODEL).text:
        assert "falls to 0.002 on the way" in text
        assert "nder decay, which fits almost as well, every species dies out" in text


@pytest.mark.slow
def test_barbours_report_says_what_the_models_cannot_do(shared, tmp_path):
    data = shared / "data" / "InsectAbundanceSurvival.csv"
    results = run_study(STUDIES / "barbour.toml", tmp_path / "out", data=data, mcmc=False, jobs=1)
    page = Page(results.folder)
    assert "van-veen and kuang-wang fail to reproduce the decline of BRBR" in page.text["summary"]
    assert "a11, a22 and b2 ended on a bound" in page.text["summary"]
    assert not any(
        trend["quantity"] == "N2" for trend in results.models["van-veen-two-hosts"]["missed_trends"]
    )


@pytest.mark.slow
def test_a_large_study_gives_a_small_report(tmp_path):
    time = np.tile(np.linspace(0, 12, 300), 1000)
    counts = np.random.default_rng(1).poisson(logistic(time))
    frame = pd.DataFrame({"day": time, "jar": np.repeat(range(1000), 300), "N": counts})
    study = tmp_path / "study.toml"
    study.write_text(
        "models = ['logistic']\n[data]\ntime = 'day'\nreplicate = 'jar'\ncolumns = { N = 'N' }\n"
    )
    results = run_study(study, tmp_path / "out", data=frame, mcmc=False, jobs=1)
    assert results.models["logistic"]["missed_trends"] == []
    assert (results.folder / "report.html").stat().st_size < 1_000_000
