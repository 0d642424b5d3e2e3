"""Save each model's fitted point and its predictions, once no stage can replace the fit any more."""

from popfit.study.stage import Candidate, Output, Run


def save_fit(run: Run, candidate: Candidate) -> Output[None]:
    from popfit.estimate.cautions import constant_series, rival_optimum, vanished, weak_noise

    likelihood, model, x = candidate.likelihood, candidate.model, candidate.fit.x
    data = likelihood.data
    predicted = likelihood.predict(x)
    codes = {
        name: getattr(data, name) for name in ("time", "value", "row", "quantity", "replicate", "treatment")
    }
    labels = ("quantities", "replicates", "treatments", "columns", "has_replicates", "t0")
    constant = list(constant_series(candidate.fit))
    doubts = [text for find in (weak_noise, vanished, rival_optimum) for text in find(candidate.fit)]
    protocols = (likelihood.settings, *likelihood.settings.treatments.values())
    drawing = {
        "observations": codes | {"predicted": predicted},
        "cautions": [*constant, *likelihood.design.notes, *doubts],
        "all_constant": len(constant) == len(data.quantities),
        "repeats_events": any(event.every for each in protocols for event in each.events or ()),
        "labels": {name: getattr(data, name) for name in labels},
        "points": {
            treatment: dict(zip(model.parameters, values, strict=True))
            for treatment, values in candidate.points().items()
        },
        "cultures": [
            {
                "label": culture.label,
                "treatment": culture.treatment,
                "initial": dict(zip(model.states, likelihood.initial_values(x, culture), strict=True)),
            }
            for culture in likelihood.cultures
        ],
    }
    table = data.to_frame().assign(fitted=predicted, residual=data.value - predicted)
    return Output(drawing=drawing, tables={"fitted": table})
