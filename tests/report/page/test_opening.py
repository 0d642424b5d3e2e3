"""Which of the sentences on offer open the report."""

from types import SimpleNamespace

from popfit.report.page.opening import MOST_CAUTIONS, MOST_WORDS, Offer, opening
from popfit.report.page.section import Sentence, Topic, Weight
from popfit.report.sections import posterior


def caution(text, weight=Weight.NOTABLE, model=None, subject=""):
    return Offer(Sentence(Topic.CAUTION, text, weight, model, subject), "section")


def verdict(text, carries=()):
    return Offer(Sentence(Topic.VERDICT, text, carries=frozenset(carries)), "comparison")


def chosen(*offers):
    found = opening(offers, best="winner")
    lifted = [offer.sentence.text for own in found.lifted.values() for offer in own]
    return lifted, [offer.sentence.text for offer in found.further]


def test_each_question_has_one_answer_whatever_else_is_offered():
    rivals = [
        Offer(Sentence(topic, "rival", Weight.CRITICAL), "other") for topic in (Topic.VERDICT, Topic.FATE)
    ]
    fate = Offer(Sentence(Topic.FATE, "fate"), "equilibria")
    assert chosen(*rivals, fate, verdict("first"), verdict("second"))[0] == ["first", "fate"]


def test_the_weightiest_cautions_come_first_and_none_is_lost():
    lifted, further = chosen(*(caution(str(weight), weight) for weight in range(60)))
    assert len(lifted) == MOST_CAUTIONS and lifted + further == [str(weight) for weight in range(59, -1, -1)]


def test_the_opening_speaks_of_a_losing_model_only_when_that_is_critical():
    assert chosen(
        caution("of the best", Weight.MINOR, "winner"),
        caution("of a loser", Weight.MAJOR, "loser"),
        caution("critical", Weight.CRITICAL, "loser"),
    ) == (["critical", "of the best"], ["of a loser"])


def test_a_full_opening_takes_one_major_caution_and_no_lesser_one():
    long = verdict("word " * MOST_WORDS)
    assert chosen(long, caution("lesser"))[1] == ["lesser"]
    assert chosen(long, caution("major", Weight.MAJOR + 1), caution("next", Weight.MAJOR))[1] == ["next"]


def test_no_critical_sentence_is_crowded_out():
    critical = [caution(str(count), Weight.CRITICAL) for count in range(9)]
    assert chosen(verdict("word " * 200), *critical)[1] == []


def test_a_doubt_that_a_verdict_carries_is_not_repeated():
    doubt = caution("doubt", Weight.CRITICAL, subject="misfit")
    assert chosen(verdict("plain"), doubt) == (["plain", "doubt"], [])
    assert chosen(verdict("doubted", ["misfit"]), doubt) == (["doubted"], ["doubt"])


def test_only_the_best_models_unconverged_posterior_overfills_the_opening():
    for best, lifted in (("a", True), ("b", False)):
        (caution,) = posterior._sentences({"a": SimpleNamespace(converged=False)}, best)
        chosen = opening([verdict("word " * MOST_WORDS), Offer(caution, "posterior")], best)
        assert (Topic.CAUTION in chosen.lifted, bool(chosen.further)) == (lifted, not lifted)
