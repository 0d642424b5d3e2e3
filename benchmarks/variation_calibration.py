"""With variation = "auto": how often 90% intervals hold the truth, and how often a wrong fate is called sure.

    python benchmarks/variation_calibration.py [--cases counting cages process] [--variations auto none]
                                               [--range 0 40] [--log FILE] [--summary]

All data are simulated, by the tests' plain simulator; tests/truth/scatter.py holds the designs. Each experiment is
also analysed with variation = "none", which should fail unless counting error is all there is. Each analysis runs
on one core and is appended to the log, so an interrupted study goes on where it stopped, and several processes
can share one log if each is given cases or a range of its own. Delete the log after changing the code.
"""

import argparse
import json
import sys
import time
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
from harness import ROOT

from popfit.errors import NoResultError

sys.path.append(str(ROOT / "tests/truth"))
from scatter import CASES, SURE, SYSTEMS, Trial

EXPERIMENTS, LEAST_HELD, MOST_WRONG, MOST_WIDER = 40, 32, 2, 1.3
VARIATIONS = ("auto", "none")
TITLES = {"counting": "Counting error only", "cages": "Rates differ by 15%", "process": "Process noise"}


def read(log):
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    results = (json.loads(line) for line in lines if line.endswith("}\n"))
    return {(each["case"], each["number"], each["variation"]): each for each in results}


def analyse(case, number, variation):
    trial, began = Trial(case, number), time.process_time()
    labels = {"case": case, "number": number, "variation": variation}
    labels |= {"system": trial.system_name, "cages": trial.cages}
    try:
        found = trial.judged(variation)
    except NoResultError as failure:  # it counts as an interval that missed
        found = {
            "chosen": "no result",
            "failure": str(failure),
            "holds": {"posterior": False, "errors": None},
        }
    return labels | found | {"seconds": time.process_time() - began}


def run(tasks, log):
    for task in tasks:
        if task not in read(log):
            result = analyse(*task)
            with log.open("a") as file:
                file.write(json.dumps(result) + "\n")
            print(
                *task, f"chose {result['chosen']}, {result['holds']}, {result['seconds']:.0f} s", flush=True
            )


def count(results, key):
    return sum(each.get(key, False) for each in results)


def held(results, kind):
    return sum(bool(each["holds"][kind]) for each in results)


def widenings(results, everything):
    """Each posterior interval's width, over that of the same experiment with variation = "none"."""
    pairs = [(each, everything.get((each["case"], each["number"], "none"), {})) for each in results]
    return [
        np.ptp(own["intervals"]["posterior"]) / np.ptp(plain["intervals"]["posterior"])
        for own, plain in pairs
        if "intervals" in own and "intervals" in plain
    ]


def cells(results, everything):
    given, wider = (
        sum(each["holds"]["errors"] is not None for each in results),
        widenings(results, everything),
    )
    return {
        "Chosen": ", ".join(f"{k} {n}" for k, n in Counter(each["chosen"] for each in results).most_common()),
        "Posterior interval holds": f"{held(results, 'posterior')} of {len(results)}",
        "From the standard error": f"{held(results, 'errors')} of {given}",
        f"Wrong fate over {SURE}": count(results, "sure and wrong"),
        f"Right fate over {SURE}": count(results, "sure and right"),
        "Width: mean, median": f"{np.mean(wider):.2f}, {np.median(wider):.2f}" if wider else "",
        "Converged": count(results, "converged"),
        "Median CPU time": f"{np.median([each['seconds'] for each in results]):.0f} s",
    }


def print_table(groups, everything):
    table = [labels | cells(results, everything) for labels, results in groups if results]
    if table:
        for line in (table[0], ["---"] * len(table[0]), *(row.values() for row in table)):
            print("|", " | ".join(map(str, line)), "|")
        print()


def report(everything):
    def those(**wanted):
        return [each for each in everything.values() if wanted.items() <= each.items()]

    whole = [
        ({"Truth": TITLES[case], "`variation`": variation}, those(case=case, variation=variation))
        for case, variation in product(CASES, VARIATIONS)
    ]
    parts = [
        (
            {"Truth": TITLES[case], "System": system, "Cages": cages},
            those(case=case, variation="auto", system=system, cages=cages),
        )
        for case, system, cages in product(CASES, SYSTEMS, (4, 12))
    ]
    print_table(whole, everything)
    print_table(parts, everything)
    if len(everything) != len(CASES) * len(VARIATIONS) * EXPERIMENTS:
        print(f"No verdicts: they need {EXPERIMENTS} experiments of each case, analysed both ways.")
        return
    goals = {
        f"{TITLES[case]}: {LEAST_HELD} or more hold": held(those(case=case, variation="auto"), "posterior")
        >= LEAST_HELD
        for case in CASES
    }
    wrong = count(those(variation="auto"), "sure and wrong")
    wider = np.mean(widenings(those(case="counting", variation="auto"), everything))
    goals[f"At most {MOST_WRONG} wrong fates"] = wrong <= MOST_WRONG
    goals[f"{TITLES['counting']}: on average at most {MOST_WIDER} times as wide"] = wider <= MOST_WIDER
    for goal, met in goals.items():
        print(f"{goal} ({'met' if met else 'MISSED'})")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--variations", nargs="+", choices=VARIATIONS, default=VARIATIONS)
    parser.add_argument("--range", nargs=2, type=int, default=(0, EXPERIMENTS), metavar=("FIRST", "STOP"))
    parser.add_argument("--log", type=Path, default=Path("reports/variation-calibration.jsonl"))
    parser.add_argument("--summary", action="store_true", help="only print what the log holds")
    options = parser.parse_args()
    if not options.summary:
        options.log.parent.mkdir(parents=True, exist_ok=True)
        tasks = product(range(*options.range), options.cases, options.variations)
        run([(case, number, variation) for number, case, variation in tasks], options.log)
    report(read(options.log))


if __name__ == "__main__":
    main()
