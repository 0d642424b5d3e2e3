"""Which model fits best, by how much, and where each one misses."""

from typing import Any

from popfit.report.figures.style import Colours
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.names import species_names
from popfit.results.saved import Results
from popfit.wording import decimals, listed, number, percent, probability

TIED = 2.0  # differences in AICc
CLEAR = 10.0
LITTLE_OF_ONE, LITTLE_OF_ALL = 0.1, 0.25  # shares of the variance explained, in one species and in every one
_HOW_TO_READ = (
    "AICc rewards fit and penalises each estimated parameter; lower is better. A difference (ΔAICc) under "
    f"{TIED:g} is a tie, and one over {CLEAR:g} is clear. The weights share the support among these models "
    "only: the best of them can still be wrong."
)


def build(results: Results, colours: Colours) -> Section:
    verdict = _verdict(results)
    blocks: list[Block] = []
    if len(results.models) > 1:
        blocks += [verdict, _HOW_TO_READ] if results.comparison else [Caution(verdict)]
    explained = _variation_explained(results)
    blocks += [_criteria(results), *(sentence.text for sentence in explained), _squared_errors(results)]
    if as_given := [name for name, record in results.models.items() if _scored_as_given(record)]:
        blocks.append(
            f"The model parameters of {listed(as_given)} were scored as given, not fitted, so k does not count "
            "them. If they were first estimated from these same data, that flatters the score."
        )
    sentences = [Sentence(Topic.VERDICT, verdict, Weight.CRITICAL), *explained]
    return Section(
        "Comparison of the models" if len(results.models) > 1 else "Goodness of fit", blocks, sentences
    )


def _verdict(results: Results) -> str:
    rows = [row for row in results.comparison if row["delta_aicc"] is not None]
    if len(results.models) == 1:
        return f"Only {results.ranked[0]} was fitted, so this report cannot say whether another model does better."
    if not results.comparison:
        reasons = [warning for warning in results.warnings if warning.startswith("The models are not ranked")]
        return reasons[0] if reasons else "The models are not ranked, because the comparison failed."
    if (results.drawing("fit", results.ranked[0]) or {}).get("all_constant"):
        return "The data cannot tell which model is best: the counts never change."
    if len(rows) < 2:
        return (
            "The data cannot tell which model is best: there are too few observations for AICc to rank them."
        )
    best, second = rows[0]["model"], rows[1]["model"]
    gap = rows[1]["delta_aicc"]
    if gap < TIED:
        tied = [row["model"] for row in rows if row["delta_aicc"] < TIED]
        return (
            f"The data cannot tell {listed(tied, most=4)} apart: {best} comes first, but by only "
            f"{decimals(gap)} in AICc."
        )
    if gap < CLEAR:
        return (
            f"{best} fits best, but not decisively: it leads {second} by {decimals(gap)} in AICc "
            f"(weight {probability(rows[0]['weight'])} against {probability(rows[1]['weight'])})."
        )
    rival = second if len(rows) == 2 else f"the next model, {second},"
    return f"{best} fits clearly best: it leads {rival} by {decimals(gap)} in AICc."


def _variation_explained(results: Results) -> list[Sentence]:
    model = results.ranked[0]
    drawing, names = results.drawing("curves", model), species_names(results, model)
    quantities = drawing["quantities"] if drawing else {}
    shares = {names[name]: q["explained"] for name, q in quantities.items() if q["explained"] is not None}
    if not shares or results.models[model]["aicc"] is None:
        return []
    parts = [
        f"{percent(share) if share > 0 else 'none'} {'in' if count else 'of the variation in'} {name}"
        for count, (name, share) in enumerate(shares.items())
    ]
    text = f"{model} accounts for {listed(parts[:5])}."
    sentences = [Sentence(Topic.VERDICT, text, Weight.MINOR, model)]
    least = LITTLE_OF_ALL if max(shares.values()) < LITTLE_OF_ALL else LITTLE_OF_ONE
    if poor := [name for name, share in shares.items() if share < least]:
        text = (
            f"For {listed(poor, most=4)}, {model} does little or no better than a flat line. Unless those data "
            "vary by noise alone, the model misses their pattern."
        )
        sentences.append(Sentence(Topic.CAUTION, text, Weight.MAJOR + 5, model))
    return sentences


def _criteria(results: Results) -> Table:
    ranks = {row["model"]: row for row in results.comparison}
    records = [results.models[name] | ranks.get(name, {}) for name in results.ranked]
    columns: dict[str, list[Cell]] = {"Model": list(results.ranked)}
    caption = "Likelihood and information criteria. k counts everything estimated, noise and initial values included."
    if len(ranks) > 1:
        columns["ΔAICc"] = [decimals(record["delta_aicc"]) for record in records]
        columns["Weight"] = [probability(record["weight"]) for record in records]
    for title, key in (("Noise", "noise"), ("n", "n")):
        if len({record[key] for record in records}) > 1:
            columns[title] = [record[key] for record in records]
    if "Noise" not in columns and "n" not in columns:
        caption += f" n = {records[0]['n']:,}; {records[0]['noise']} noise."
    columns["k"] = [record["k"] for record in records]
    for title, key in (("Log-likelihood", "loglik"), ("AIC", "aic"), ("AICc", "aicc"), ("BIC", "bic")):
        columns[title] = [decimals(record[key]) for record in records]
    best = [0] if len(ranks) > 1 and (records[1]["delta_aicc"] or 0) >= TIED else []
    return Table(caption, list(columns), list(zip(*columns.values(), strict=True)), best)


def _squared_errors(results: Results) -> Table:
    errors = {}
    for model in results.ranked:
        names = species_names(results, model)
        errors[model] = {names[name]: sse for name, sse in results.models[model]["sse"]["by_species"].items()}
    species = list(dict.fromkeys(name for own in errors.values() for name in own))
    rows = [
        [
            model,
            *(number(own.get(name), 5) for name in species),
            number(results.models[model]["sse"]["total"], 5),
        ]
        for model, own in errors.items()
    ]
    caption = "Sum of squared errors (SSE) by species, on the scale of the data."
    if any(record["noise"] != "normal" for record in results.models.values()):
        caption += " Only a fit with normal noise minimises it, so it need not agree with the ranking."
    return Table(caption, ["Model", *species, "Total"], rows)


def _scored_as_given(record: dict[str, Any]) -> bool:
    own = [parameter for parameter in record["parameters"].values() if parameter["kind"] == "model"]
    return bool(own) and all(parameter["status"] == "fixed" for parameter in own)
