"""Which model fits best, by how much, and where each one misses."""

from math import isnan

from popfit.estimate.compare import ComparisonRow
from popfit.estimate.result import FitSummary
from popfit.report.page.blocks import Block, Caution, Cell, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.names import species_names
from popfit.report.verdicts.ranking import CLEAR, TIED, ranking_verdict
from popfit.results.records.checks import CurvesRecord
from popfit.results.saved import Results
from popfit.wording import decimals, listed, number, percent, probability

LITTLE_OF_ONE, LITTLE_OF_ALL = 0.1, 0.25  # shares of the variance explained, in one species and in every one
_HOW_TO_READ = (
    "AICc rewards fit and penalises each estimated parameter; lower is better. A difference (ΔAICc) under "
    f"{TIED:g} is a tie, and one over {CLEAR:g} is clear. The weights share the support among these models "
    "only: the best of them can still be wrong."
)


def build(results: Results) -> Section:
    verdict = ranking_verdict(results)
    blocks: list[Block] = []
    if len(results.fits) > 1:
        blocks += [verdict.text, _HOW_TO_READ] if results.rows(ComparisonRow) else [Caution(verdict.text)]
    explained, cautions = _variation_explained(results)
    blocks += [_criteria(results), *explained, _squared_errors(results)]
    if as_given := [name for name, fit in results.fits.items() if _scored_as_given(fit)]:
        blocks.append(
            f"The model parameters of {listed(as_given)} were scored as given, not fitted, so k does not count "
            "them. If they were first estimated from these same data, that flatters the score."
        )
    title = "Comparison of the models" if len(results.fits) > 1 else "Goodness of fit"
    return Section(title, blocks, [verdict, *cautions])


def _variation_explained(results: Results) -> tuple[list[Block], list[Sentence]]:
    model = results.ranked[0]
    curves, names = results.read(CurvesRecord, model), species_names(results, model)
    quantities = curves.quantities if curves else {}
    shares = {names[name]: q.explained for name, q in quantities.items() if q.explained is not None}
    if not shares or isnan(results.fits[model].aicc):
        return [], []
    parts = [
        f"{percent(share) if share > 0 else 'none'} {'in' if count else 'of the variation in'} {name}"
        for count, (name, share) in enumerate(shares.items())
    ]
    blocks: list[Block] = [f"{model} accounts for {listed(parts[:5])}."]
    least = LITTLE_OF_ALL if max(shares.values()) < LITTLE_OF_ALL else LITTLE_OF_ONE
    if not (poor := [name for name, share in shares.items() if share < least]):
        return blocks, []
    text = (
        f"For {listed(poor, most=4)}, {model} does little or no better than a flat line. Unless those data "
        "vary by noise alone, the model misses their pattern."
    )
    return [*blocks, text], [Sentence(Topic.CAUTION, text, Weight.MAJOR + 16, model)]


def _criteria(results: Results) -> Table:
    rows, fits = list(results.rows(ComparisonRow).values()), [results.fits[name] for name in results.ranked]
    columns: dict[str, list[Cell]] = {"Model": list(results.ranked)}
    caption = "Likelihood and information criteria. k counts everything estimated, noise and initial values included."
    if len(rows) > 1:
        columns["ΔAICc"] = [decimals(row.delta_aicc) for row in rows]
        columns["Weight"] = [probability(row.weight) for row in rows]
    if len({fit.noise for fit in fits}) > 1:
        columns["Noise"] = [fit.noise for fit in fits]
    if len({fit.n for fit in fits}) > 1:
        columns["n"] = [fit.n for fit in fits]
    if "Noise" not in columns and "n" not in columns:
        caption += f" n = {fits[0].n:,}; {fits[0].noise} noise."
    columns["k"] = [fit.k for fit in fits]
    columns["Log-likelihood"] = [decimals(fit.loglik) for fit in fits]
    columns["AIC"] = [decimals(fit.aic) for fit in fits]
    columns["AICc"] = [decimals(fit.aicc) for fit in fits]
    columns["BIC"] = [decimals(fit.bic) for fit in fits]
    return Table.by_column(caption, columns, [0] if len(rows) > 1 and rows[1].delta_aicc >= TIED else [])


def _squared_errors(results: Results) -> Table:
    errors = {}
    for model in results.ranked:
        names = species_names(results, model)
        errors[model] = {names[name]: sse for name, sse in results.fits[model].sse.by_species.items()}
    species = list(dict.fromkeys(name for own in errors.values() for name in own))
    rows = [
        [model, *(number(own.get(name), 5) for name in species), number(results.fits[model].sse.total, 5)]
        for model, own in errors.items()
    ]
    caption = "Sum of squared errors (SSE) by species, on the scale of the data."
    if any(fit.noise != "normal" for fit in results.fits.values()):
        caption += " Only a fit with normal noise minimises it, so it need not agree with the ranking."
    return Table(caption, ["Model", *species, "Total"], rows)


def _scored_as_given(fit: FitSummary) -> bool:
    own = [parameter for parameter in fit.parameters.values() if parameter.kind == "model"]
    return bool(own) and all(parameter.status == "fixed" for parameter in own)
