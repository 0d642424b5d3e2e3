"""What was tried, what was kept, and the sentence that says so."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from popfit.likelihood.additions import Additions
from popfit.likelihood.likelihood import Likelihood
from popfit.likelihood.spreads import too_few_replicates
from popfit.wording import decimals, listed, named, with_verb

MARGIN = 4.0  # of AICc. By chance alone, one of the sources gains that much in about one experiment in fifty
_TIE = 2.0
_MOST_NAMED = 4


class ScatterSource(StrEnum):
    COUNTING = "counting error"
    PROCESS = "process noise"
    REPLICATES = "differences between replicates"
    BOTH = "process noise and differences between replicates"


_HANDICAPS = dict(zip(ScatterSource, (0.0, MARGIN, MARGIN, 2 * MARGIN), strict=True))


@dataclass(frozen=True, kw_only=True)
class ScatterTrial(Additions):
    """One account of the scatter. Counting error is part of every one."""

    source: ScatterSource
    noise: str  # of the counting
    loglik: float | None = None  # None where it could not be tried, as the note says
    k: int | None = None
    aicc: float | None = None
    kept: bool = False
    note: str = ""


@dataclass(frozen=True, eq=False)
class Exploration:
    declared: Likelihood
    trials: tuple[ScatterTrial, ...]
    scores: Mapping[ScatterSource, float]  # each source's best AICc
    starts: Mapping[ScatterSource, tuple[Additions, Mapping[str, float]]]  # what to fit, and from where
    clear: tuple[str, ...] = ()  # the parameters that differ between replicates whatever the others do
    doubts: tuple[str, ...] = ()

    @property
    def favourite(self) -> ScatterSource:
        """Each further source must earn its place by the margin."""
        best = min(self.scores, key=self._handicapped)
        tied = self.scores.get(ScatterSource.REPLICATES, math.inf) < self.scores[best] + _TIE
        # Differences between replicates do not average out over time, so in a tie their intervals are the safe ones.
        return ScatterSource.REPLICATES if best == ScatterSource.PROCESS and tied else best

    @property
    def score(self) -> float:
        return self._handicapped(self.favourite)

    def _handicapped(self, source: ScatterSource) -> float:
        return self.scores[source] + _HANDICAPS[source]

    def following(self, leader: "Exploration | None") -> ScatterSource:
        return leader.favourite if leader and leader.favourite in self.scores else self.favourite

    def without(self, source: ScatterSource, why: str) -> "Exploration":
        note = f"The data favour {source}, so intervals are too narrow, but that fit failed: {why}"
        scores = {other: score for other, score in self.scores.items() if other != source}
        return replace(self, scores=scores, doubts=(*self.doubts, note))

    def checked(self, without: "Exploration", count: str) -> "Exploration":
        """Against the same `without` one stray `count`."""
        if without.favourite == self.favourite:
            return replace(self, clear=tuple(name for name in self.clear if name in without.clear))
        other = f"Without it, {without.favourite} would be kept"
        note = f"The choice of scatter rests on one count, {count}. {other}. Check it."
        return replace(self, clear=(), doubts=(*self.doubts, note))

    def keeping(
        self, source: ScatterSource, loglik: float, k: int, aicc: float, leader: "Exploration | None" = None
    ) -> "Variation":
        """With the scores of the finished fit in the kept trial's place."""
        additions, noise = self.starts[source][0], self.declared.noise.name
        kept = ScatterTrial(
            **vars(additions), source=source, noise=noise, loglik=loglik, k=k, aicc=aicc, kept=True
        )
        same = [
            each
            for each in self.trials
            if (each.source, each.noise, set(each.random)) == (source, noise, set(kept.random))
        ]
        trials = [replace(kept, note=each.note) if each in same else each for each in self.trials]
        followed = leader.declared.model.name if leader and source != self.favourite else ""
        return Variation(source, tuple(trials if same else [*trials, kept]), self._sentence(source, followed))

    def cautions(self, kept: ScatterSource, leader: "Exploration | None") -> Iterator[str]:
        if leader and leader.favourite != kept:
            yield (
                f"{leader.declared.model.name} allows for {leader.favourite}, which could not be fitted to "
                f"{self.declared.model.name}. Their comparison is therefore partly one of how they treat the scatter."
            )
        yield from self.doubts
        declared, behind = self.declared, self.declared.cages_behind()
        lone = [
            own.name
            for own, cages in zip(declared.free, behind, strict=True)
            if cages == 1 and not own.of_one_replicate
        ]
        if lone and not (self.starts[kept][0].random or too_few_replicates(declared.data)):
            yield (
                f"No two replicates share {named(lone)}, so the data cannot show whether replicates would differ in "
                "them. Errors and intervals are those of single replicates."
            )
        best: dict[str, float] = {}
        for trial in self.trials:
            if trial.source == kept and trial.aicc is not None:
                best[trial.noise] = min(trial.aicc, best.get(trial.noise, math.inf))
        yield from dict.fromkeys(
            each.note for each in self.trials if each.source == kept and each.note and each.k
        )
        own, better = self.declared.noise.name, min(best, key=best.__getitem__)
        if best[better] < best.get(own, math.inf) - MARGIN:
            yield (
                f"The sources of scatter were judged with {better} noise, which suits the counts better. The fit keeps "
                f'{own} noise, so its intervals may be off: set noise = "{better}".'
            )

    def _sentence(self, kept: ScatterSource, leader: str = "") -> str:
        """`leader` names the rival model whose choice was followed."""
        plain, scores = self._plain, self.scores
        others = {source: score - scores[kept] for source, score in scores.items() if source != kept}
        if kept != ScatterSource.BOTH:
            others.pop(ScatterSource.BOTH, None)
        names = {
            source: plain if source == ScatterSource.COUNTING else _alone(source, kept) for source in others
        }
        if leader:
            subject = plain if kept == ScatterSource.COUNTING else kept
            return (
                f"The scatter is put down to {subject}, as it is for {leader}, so "
                f"that the models compare like for like; by itself this one would take {self.favourite}."
            )
        if kept == ScatterSource.COUNTING:
            untried = [
                each.source
                for each in self.trials
                if each.source not in scores and each.source != ScatterSource.BOTH
            ]
            rest = f"; {listed(dict.fromkeys(untried))} could not be tried" if untried and others else ""
            return (
                f"The scatter is put down to {plain}: {self._judged_by(kept)}{_gains(others, names)}{rest}."
            )
        # Differences between replicates have had their pick of the values, which is worth another margin.
        doubled = {ScatterSource.PROCESS} if kept == ScatterSource.REPLICATES else set()
        close = [source for source, gap in others.items() if gap <= MARGIN * (1 + (source in doubled))]
        ahead = [
            f"by {decimals(gap)} than with {names[each]}" for each, gap in others.items() if each not in close
        ]
        tied = [names[source] for source in close]
        where = f" ({self._where})" if kept == ScatterSource.REPLICATES and not close else ""
        lead = f"{self._judged_by(kept, where)}AICc is lower {listed(ahead)}" if ahead else ""
        doubt = f"the data cannot tell that from {listed(tied, 'or')}" if tied else ""
        return f"The scatter is put down to {kept}{where}: {', but '.join(filter(None, (lead, doubt)))}."

    def _judged_by(self, kept: ScatterSource, where: str = "") -> str:
        """How the trial whose score is quoted differs from the fit that is kept."""
        best = next(each for each in self.trials if each.source == kept and each.aicc == self.scores[kept])
        fewer = len(best.random) < len(self.starts[kept][0].random)
        same = where and len(self.clear) > 1 and set(best.random) == set(self.clear)
        parts = (
            [f"only {'those' if same else listed(best.random, most=_MOST_NAMED)} differing"] if fewer else []
        )
        parts += [f"{best.noise} noise"] if best.noise != self.declared.noise.name else []
        return f"with {' and '.join(parts)}, " if parts else ""

    @property
    def _plain(self) -> str:
        own = self.declared.effects or self.declared.settings.process
        return "what the study declares alone" if own else "counting error alone"

    @property
    def _where(self) -> str:
        allowed = self.starts[ScatterSource.REPLICATES][0].random
        if len(allowed) == 1:
            return f"in {allowed[0]}"
        if not self.clear:
            return "the data cannot say in which values, so all may differ"
        verdict = f"{with_verb(self.clear, 'clearly differs', 'clearly differ', _MOST_NAMED)}"
        return verdict if len(self.clear) == len(allowed) else f"{verdict}, and the rest may"


def _alone(source: ScatterSource, kept: ScatterSource) -> str:
    return f"{source} alone" if kept == ScatterSource.BOTH else str(source)


def _gains(gaps: Mapping[ScatterSource, float], names: Mapping[ScatterSource, str]) -> str:
    if not gaps:
        return "no other source could be tried"
    if slight := [source for source, gap in gaps.items() if gap < 0]:
        best = min(slight, key=gaps.__getitem__)
        return (
            f"allowing for {names[best]} lowers AICc by only {decimals(-gaps[best])}, too little to keep, though "
            "intervals may then be a little narrow"
        )
    rises = [f"by {decimals(gap)} with {names[source]}" for source, gap in gaps.items()]
    return f"AICc rises {listed(rises)}"


@dataclass(frozen=True, eq=False)
class Variation:
    """How a fit came by its sources of scatter."""

    kept: ScatterSource
    trials: tuple[ScatterTrial, ...]
    sentence: str
