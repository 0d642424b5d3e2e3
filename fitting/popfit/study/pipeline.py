"""The stages of a run, in order. What follows a stage's function are its further arguments."""

from popfit.study.stage import by_model, each_model, in_order, optional, required, whole_study
from popfit.study.stages.checks import check_residuals, trace_curves
from popfit.study.stages.fit import (
    compare_models,
    derive,
    fit_model,
    record_truth,
    save_fit,
    search_from_rival,
)
from popfit.study.stages.forecast import project_model, score_models
from popfit.study.stages.intervals import profile_model, resample_model, tally_wins
from popfit.study.stages.long_run import (
    find_attractors,
    find_equilibria,
    find_tipping_points,
    judge_persistence,
    trace_paths,
)
from popfit.study.stages.odds import count_outcomes, name_regimes, weigh_outcomes
from popfit.study.stages.posterior import check_predictions, compare_predictions, sample_posterior

STAGES = in_order(
    # These three may each replace the fit.
    each_model("search", "Fitting", fit_model),
    each_model("imitation", "Searching from a rival's fit", search_from_rival),
    each_model("profile", "Profiling", profile_model, when=lambda asked: asked.profile),
    # The fitted point.
    each_model("fit", "Saving the fitted values", save_fit),
    comparison := whole_study("comparison", "Comparing the models", compare_models),
    each_model("derived", "Computing the derived quantities", derive),
    each_model("curves", "Tracing the fitted curves", trace_curves),
    each_model("misfit", "Checking the residuals", check_residuals),
    # Its long run.
    equilibria := each_model("equilibria", "Finding equilibria", find_equilibria),
    each_model("attractors", "Finding attractors", find_attractors),
    each_model("tipping", "Finding tipping points", find_tipping_points),
    each_model("persistence", "Testing permanence", judge_persistence),
    each_model("phase", "Tracing the phase plot", trace_paths, required(equilibria)),
    # The posterior.
    posterior := each_model(
        "posterior", "Sampling the posterior", sample_posterior, when=lambda asked: asked.mcmc
    ),
    loo := each_model("predictive", "Posterior predictions", check_predictions, required(posterior)),
    whole_study(
        "predictive", "Posterior predictions", compare_predictions, required(comparison), by_model(loo)
    ),
    each_model("outcomes", "Outcome probabilities", weigh_outcomes, required(posterior)),
    each_model("regimes", "Naming the regime", name_regimes, optional(posterior)),
    # Other data: resampled, held out, still to come, and the truth behind simulated ones.
    refits := each_model(
        "bootstrap", "The bootstrap", resample_model, when=lambda asked: asked.bootstrap > 0
    ),
    whole_study("bootstrap", "The bootstrap", tally_wins, required(comparison), by_model(refits)),
    each_model("bootstrap-outcomes", "Outcomes of the bootstrap", count_outcomes, required(refits)),
    each_model(
        "forecast",
        "Forecasting",
        project_model,
        optional(posterior),
        optional(refits),
        when=lambda asked: asked.forecast,
    ),
    whole_study("forecast", "Forecasting", score_models, when=lambda asked: asked.forecast),
    each_model("truth", "Recording the generating values", record_truth),
)
