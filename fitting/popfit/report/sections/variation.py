"""Where the scatter comes from, when popfit was asked to find out."""

from popfit.estimate.variation import MARGIN, ScatterSource, ScatterTrial
from popfit.report.page.blocks import Block, Bullets, Cell, Table, best_in_full
from popfit.report.page.section import Section, Sentence, Topic
from popfit.results.saved import Results
from popfit.wording import decimals, listed

_MOST_NAMED = 8
_METHOD = (
    "Counting error is part of every account. Process noise makes each replicate wander as it goes; differences "
    "between replicates give each its own rates from the start. A source is kept only if it lowers AICc by more than "
    f"{MARGIN:g}. Differences between replicates are judged by the values that need them, but are then allowed in "
    "every value: a few replicates cannot say which values differ, and intervals must not rest on a guess."
)


def build(results: Results) -> Section | None:
    fits = {name: fit for name in results.ranked if (fit := results.fits[name]).variation}
    if not fits:
        return None
    findings = {name: [fit.variation_verdict, *_tried(name, fit.variation)] for name, fit in fits.items()}
    first, blocks = next(iter(fits)), [_METHOD, *best_in_full("The scatter under", findings)]
    verdict = Sentence(Topic.SCATTER, fits[first].variation_verdict, model=first)
    return Section("Where the scatter comes from", blocks, [verdict])


def _tried(model: str, trials: tuple[ScatterTrial, ...]) -> list[Block]:
    scored = [each for each in trials if each.loglik is not None]
    least = min((each.aicc for each in scored if each.aicc is not None), default=0.0)
    columns: dict[str, list[Cell]] = {
        "Source": [each.source.capitalize() for each in scored],
        "In": [_adds(each) for each in scored],
        "Noise model": [each.noise for each in scored],
        "k": [each.k for each in scored],
        "Log-likelihood": [decimals(each.loglik) for each in scored],
        "ΔAICc": [decimals(None if each.aicc is None else each.aicc - least) for each in scored],
    }
    caption = f"What was tried for {model}. The account in bold was kept, and all other results rest on it."
    if len(set(columns["Noise model"])) == 1:
        del columns["Noise model"]
    else:
        caption += " A second noise model was tried so that no source gets the credit for counting error."
    table = Table.by_column(caption, columns, [place for place, each in enumerate(scored) if each.kept])
    notes = list(dict.fromkeys(f"{each.source.capitalize()}. {each.note}" for each in trials if each.note))
    return [table, Bullets(notes)] if notes else [table]


def _adds(trial: ScatterTrial) -> str:
    if trial.source == ScatterSource.COUNTING:
        return ""
    parts = {"noise in ": trial.environmental, "loss of ": trial.lost_below, "": trial.random}
    return "; ".join(lead + listed(names, most=_MOST_NAMED) for lead, names in parts.items() if names)
