"""Time and memory of the profiles, the bootstrap and the forecasts of the cage demo's van-veen fit."""

import resource
import sys

from harness import ROOT, row, timed

from popfit import bootstrap, fit, profile
from popfit.estimate.forecast.scores import forecast
from popfit.study.file.study import load_study


def main():
    candidates = load_study(ROOT / "data" / "cage.toml", None).candidates
    found = fit(next(each.likelihood for each in candidates if each.name == "van-veen"))  # also compiles
    seconds, profiles = timed(lambda: profile(found))
    closed = sum(curve.ends == ("closed", "closed") for curve in profiles.curves.values())
    row(
        f"cage, van-veen: all {len(profiles.curves)} profiles",
        seconds,
        "s",
        under=30,
        note=f"{closed} closed",
    )
    for method in ("replicates", "parametric"):
        seconds, refits = timed(lambda method=method: bootstrap(found, 200, method=method))
        row(
            f"cage, van-veen: 200 bootstrap refits, {method}",
            seconds,
            "s",
            under=30,
            note=f"{refits.failed} failed",
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    row("peak memory of the fit, profiles and bootstraps", peak, "MB", under=1000)
    row("cage, van-veen: checks of the residuals", timed(found.misfit)[0], "s")
    row("cage, van-veen: forecast scores, both schemes", timed(lambda: forecast(found))[0], "s")


if __name__ == "__main__":
    main()
