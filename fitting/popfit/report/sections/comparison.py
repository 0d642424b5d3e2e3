"""Which model fits best, by how much, and where each one misses."""

from math import isnan

from popfit.estimate.compare import ERRORS_APART, ComparisonRow
from popfit.estimate.result import FitSummary
from popfit.report.page.blocks import Block, Caution, Cell, Folded, Table
from popfit.report.page.section import Section, Sentence, Topic, Weight
from popfit.report.text.effects import has_effects, random_names
from popfit.report.text.names import species_names
from popfit.report.text.process import has_process, is_random, process_of
from popfit.report.verdicts.ranking import CLEAR, TIED, effects_verdict, process_verdict, ranking_verdict
from popfit.results.records.checks import CurvesRecord
from popfit.results.saved import Results
from popfit.wording import decimals, listed, number, percent, probability

LITTLE_OF_ONE, LITTLE_OF_ALL = 0.1, 0.25  # shares of the variance explained, in one species and in every one
_WITH_AND_WITHOUT = ("Model", "k", "AICc", "k without", "Log-likelihood without", "AICc without")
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
    support, unsupported = _against_no_process(results)
    blocks += [_criteria(results), *support, *_against_no_effects(results), *explained]
    ahead = {name: is_random(results, name) for name in results.ranked}
    kinds = {name: (own, not own and has_effects(results, name)) for name, own in ahead.items()}
    for kind in sorted(set(kinds.values())):  # in separate tables, lest anyone rank one kind against another
        blocks.append(_squared_errors(results, [name for name in kinds if kinds[name] == kind], *kind))
    if as_given := [name for name, fit in results.fits.items() if _scored_as_given(fit)]:
        blocks.append(
            f"The model parameters of {listed(as_given)} were scored as given, not fitted, so k does not count "
            "them. If they were first estimated from these same data, that flatters the score."
        )
    title = "Comparison of the models" if len(results.fits) > 1 else "Goodness of fit"
    return Section(title, blocks, [verdict, *cautions, *unsupported])


def _against_no_process(results: Results) -> tuple[list[Block], list[Sentence]]:
    verdicts = {name: own for name in results.ranked if (own := process_verdict(results, name))}
    rows: list[list[Cell]] = [
        [name, fit.k, decimals(fit.aicc), plain.k, decimals(plain.loglik), decimals(plain.aicc)]
        for name in verdicts
        if (plain := (fit := results.fits[name]).without_process)
    ]
    if not rows:
        return [], []
    caption = "Each model with [process], and fitted again without it."
    if any(is_random(results, name) for name in verdicts):
        caption += (
            " Process noise also takes up what the equations get wrong, and lasting differences between "
            "replicates, so support for it does not show that chance is the cause."
        )
    if any(process_of(results, name) == "both" for name in verdicts):
        caption += " Noise and loss are judged together."
    table = Table(caption, _WITH_AND_WITHOUT, rows)
    blocks: list[Block] = [Caution(own.text) if own.weight else own.text for own in verdicts.values()]
    return [*blocks, table], [
        own for own in verdicts.values() if own.weight and own.model == results.ranked[0]
    ]


def _against_no_effects(results: Results) -> list[Block]:
    verdicts = {name: own for name in results.ranked if (own := effects_verdict(results, name))}
    rows: list[list[Cell]] = [
        [name, fit.k, decimals(fit.aicc), plain.k, decimals(plain.loglik), decimals(plain.aicc)]
        for name in verdicts
        if (plain := (fit := results.fits[name]).without_effects)
    ]
    caption = (
        "Each model with random effects, and fitted again without them. The likelihood is averaged over the values "
        "that a replicate might have, so k counts the spreads and not the replicates. Random effects also take up "
        "process noise and some of what the equations get wrong."
    )
    return [*verdicts.values(), Table(caption, _WITH_AND_WITHOUT, rows)] if rows else []


def _variation_explained(results: Results) -> tuple[list[Block], list[Sentence]]:
    model = results.ranked[0]
    curves, names = results.read(CurvesRecord, model), species_names(results, model)
    quantities = curves.quantities if curves else {}
    shares = {names[name]: q.explained for name, q in quantities.items() if q.explained is not None}
    # One step ahead, even a model with no dynamics would seem to account for most of it.
    if not shares or isnan(results.fits[model].aicc) or is_random(results, model):
        return [], []
    parts = [
        f"{percent(share) if share > 0 else 'none'} {'in' if count else 'of the variation in'} {name}"
        for count, (name, share) in enumerate(shares.items())
    ]
    lead = "With a curve for each replicate, " if has_effects(results, model) else ""
    blocks: list[Block] = [f"{lead}{model} accounts for {listed(parts[:5])}."]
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
    if any(row.tied_with for row in rows):
        columns["Cannot be told apart from"] = [listed(row.tied_with, most=3) for row in rows]
    if len({has_process(results, name) for name in results.ranked}) > 1:
        columns["[process]"] = ["yes" if has_process(results, name) else "no" for name in results.ranked]
    if len({random_names(results, name) for name in results.ranked}) > 1:
        columns["Random effects"] = [
            listed(random_names(results, name), most=3) or "none" for name in results.ranked
        ]
    if len({fit.noise for fit in fits}) > 1:
        columns["Noise"] = [fit.noise for fit in fits]
    if len({fit.n for fit in fits}) > 1:
        columns["n"] = [fit.n for fit in fits]
    if "Noise" not in columns and "n" not in columns:
        caption += f" n = {fits[0].n:,}; {fits[0].noise} noise."
    columns["k"] = [fit.k for fit in fits]
    columns["Log-likelihood"] = [decimals(fit.loglik) for fit in fits]
    if any(fit.loglik_error is not None for fit in fits):
        columns["Its error"] = [number(fit.loglik_error, 2) for fit in fits]
        causes = {"process noise": is_random, "random effects": has_effects}
        cause = [text for text, has in causes.items() if any(has(results, name) for name in results.ranked)]
        caption += (
            f" With {listed(cause, 'or') or 'process noise'} the log-likelihood is simulated, and has a "
            "Monte Carlo standard error. "
            f"“Give or take” means {ERRORS_APART:g} standard errors of the gap in AICc."
        )
    if any(row.tied_with for row in rows):
        caption += (
            f" Models less than {ERRORS_APART:g} errors apart share their weight equally, and their order means "
            "nothing."
        )
    columns["AIC"] = [decimals(fit.aic) for fit in fits]
    columns["AICc"] = [decimals(fit.aicc) for fit in fits]
    columns["BIC"] = [decimals(fit.bic) for fit in fits]
    leads = len(rows) > 1 and rows[1].least_gap >= TIED and not rows[0].tied_with
    return Table.by_column(caption, columns, [0] if leads else [])


def _squared_errors(results: Results, models: list[str], ahead: bool, own_curves: bool) -> Block:
    errors = {}
    for model in models:
        names = species_names(results, model)
        errors[model] = {names[name]: sse for name, sse in results.fits[model].sse.by_species.items()}
    species = list(dict.fromkeys(name for own in errors.values() for name in own))
    rows = [
        [model, *(number(own.get(name), 5) for name in species), number(results.fits[model].sse.total, 5)]
        for model, own in errors.items()
    ]
    if ahead:
        caption = (
            "Squared errors when each count is predicted from the earlier ones of its replicate. That is an easier "
            "task than a curve has, and the fit does not minimise them: do not rank by these, or set them "
            "beside the SSE of a curve."
        )
        return Folded("Squared errors one step ahead", [Table(caption, ["Model", *species, "Total"], rows)])
    if own_curves:
        caption = (
            "Squared errors about each replicate's own curve. They fall with every parameter that is let differ, and "
            "the fit does not minimise them: do not rank by these, or set them beside the SSE of a shared curve."
        )
        title = "Squared errors about each replicate's own curve"
        return Folded(title, [Table(caption, ["Model", *species, "Total"], rows)])
    caption = "Sum of squared errors (SSE) by species, on the scale of the data."
    if any(fit.noise != "normal" for fit in results.fits.values()):
        caption += " Only a fit with normal noise minimises it, so it need not agree with the ranking."
    return Table(caption, ["Model", *species, "Total"], rows)


def _scored_as_given(fit: FitSummary) -> bool:
    own = [parameter for parameter in fit.parameters.values() if parameter.kind == "model"]
    return bool(own) and all(parameter.status == "fixed" for parameter in own)
