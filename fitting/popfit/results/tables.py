"""The comparison and the parameters as flat tables, with whatever the stages added to them."""

from collections.abc import Mapping
from typing import Any

from popfit.records import Frame, as_frame

_POSTERIOR = ("mean", "sd", "q05", "q50", "q95")


def comparison_table(record: Mapping[str, Any]) -> Frame:
    """One row per model, best first, with the SSE of each species beside the total."""
    rows = []
    for row in record["comparison"]:
        by_species = record["models"][row["model"]]["sse"]["by_species"]
        plain = {key: value for key, value in row.items() if key != "sse_by_species"}
        rows.append(_flat(plain | {f"sse_{species}": sse for species, sse in by_species.items()}))
    return as_frame(rows)


def parameter_table(model: Mapping[str, Any]) -> Frame:
    """One row per parameter, indexed by name."""
    posterior = (model.get("posterior") or {}).get("parameters", {})
    rows = []
    for name, entry in model["parameters"].items():
        row = _flat(entry)
        if name in posterior:
            row |= {f"posterior_{key}": posterior[name][key] for key in _POSTERIOR}
            row["posterior_converged"] = model["posterior"]["converged"]
            if any("by_mode" in each for each in posterior.values()):
                row["posterior_spans_modes"] = "by_mode" in posterior[name]
        rows.append(row)
    return as_frame(rows, index=list(model["parameters"])).rename_axis("parameter")


def _flat(entry: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables become KEY_SUBKEY, and intervals KEY_lower and KEY_upper."""
    row: dict[str, Any] = {}
    for key, value in entry.items():
        if isinstance(value, Mapping):
            row |= _flat(value, f"{prefix}{key}_")
        elif isinstance(value, list) and len(value) == 2 and not any(isinstance(end, str) for end in value):
            row |= {f"{prefix}{key}_lower": value[0], f"{prefix}{key}_upper": value[1]}
        else:
            row[prefix + key] = "; ".join(map(str, value)) if isinstance(value, list) else value
    return row
