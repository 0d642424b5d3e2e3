"""From the data's labels and the study's settings to the solves that are needed: one for each culture."""

import math
from dataclasses import dataclass, field

import numpy as np
import sympy

from popfit.data.dataset import Dataset
from popfit.data.summary import listed
from popfit.errors import InputError, require_known, unknown
from popfit.likelihood.event_times import event_times
from popfit.likelihood.settings import Event, Settings, Treatment
from popfit.likelihood.unknowns import Kind, Register
from popfit.model.definition import Parameter, StateNote
from popfit.model.expression import parse_expression, symbol
from popfit.model.model import Model
from popfit.records import Indices, Mask
from popfit.solve.system import build_system

FIT, FIT_EACH = "fit", "fit-each"
UNEQUAL = 3  # a ratio of first counts that counting error seldom explains


@dataclass(frozen=True)
class Change:
    """An event as `scale * states + shift`; both are (n,) formulas in the model's parameters."""

    time: float
    scale: tuple[sympy.Expr, ...]
    shift: tuple[sympy.Expr, ...]


@dataclass(frozen=True)
class Culture:
    """Replicates that were started and handled alike, and so share a solve."""

    label: str
    treatment: str
    replicates: tuple[int, ...]  # codes in the data
    quantities: tuple[str, ...]  # those that its observations are of
    places: tuple[int, ...]  # (m,) where its model parameters stand among all parameters
    fitted_initial: tuple[int, ...]  # (n,) the same for its initial values; -1 where `initial` gives it
    initial: tuple[sympy.Expr, ...]  # (n,) formulas in the model's parameters
    events: tuple[Change, ...]


@dataclass
class Design:
    cultures: list[Culture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # choices made for the user, as whole sentences

    def culture_of(self, data: Dataset) -> Indices:
        """(n,) the culture that each observation comes from."""
        table = np.full((len(data.replicates), len(data.quantities)), -1)
        for index, culture in enumerate(self.cultures):
            quantities = [data.quantities.index(name) for name in culture.quantities]
            table[np.ix_(culture.replicates, quantities)] = index
        found = table[data.replicate, data.quantity]
        if (found < 0).any():
            raise InputError(f"{data.locate(found < 0)}: not part of the design. Make a new Likelihood.")
        return found


def quantity_formula(model: Model, name: str) -> sympy.Expr:
    return model.observables[name] if name in model.observables else symbol(name)


def absent_states(model: Model, culture: Culture) -> set[sympy.Symbol]:
    """The states that are zero in this culture from start to end, whatever the parameters."""
    absent = {
        state
        for index, state in enumerate(model.state_symbols)
        if culture.fitted_initial[index] < 0
        and culture.initial[index] == 0
        and all(event.shift[index] == 0 for event in culture.events)
    }
    while True:
        zeros = dict.fromkeys(absent, sympy.S.Zero)
        rates = dict(zip(model.state_symbols, model.equations, strict=True))
        fed = {state for state in absent if rates[state].xreplace(zeros) != 0}
        if not fed:
            return absent
        absent -= fed


def build_design(model: Model, data: Dataset, settings: Settings, register: Register) -> Design:
    _check_names(model, data, settings)
    present = [data.treatments[code] for code in np.unique(data.treatment)]
    places: dict[str, list[int]] = {label: [] for label in present}
    for name, parameter in model.parameters.items():
        for label in present:
            places[label].append(register.place(name, parameter, "model", label))
    design = Design()
    for label in present:
        _Planner(model, data, settings, register, design, label).add_cultures(tuple(places[label]))
    _note_pooled_treatments(design)
    if model.forced and abs(data.t0) > 2 * (data.time.max() - data.t0):
        design.notes.append(
            f"In the equations, t runs from {data.t0:g} to {data.time.max():g}. For the time since the start, "
            f"write (t - {data.t0:g})."
        )
    design.notes = list(dict.fromkeys(design.notes))
    return design


def _note_pooled_treatments(design: Design) -> None:
    alike: dict[object, list[str]] = {}
    for culture in design.cultures:
        key = (culture.quantities, culture.places, culture.fitted_initial, culture.initial, culture.events)
        alike.setdefault(key, []).append(f"'{culture.treatment}'")
    for labels in (labels for labels in alike.values() if len(labels) > 1):
        design.notes.append(
            f"Treatments {listed(labels)} share every parameter and start, so they get the same curves. To let a "
            'parameter differ between them, give it by = "treatment" in a study file.'
        )


def _check_names(model: Model, data: Dataset, settings: Settings) -> None:
    require_known("state or observable", data.quantities, (*model.states, *model.observables), "columns")
    if not len(data):
        raise InputError(f"{data.source} holds no observations to fit. Check the columns and the selection.")
    if (data.time < data.t0).any():
        raise InputError(f"{data.locate(data.time < data.t0)}: earlier than t0 = {data.t0:g}. Lower t0.")
    for label in settings.treatments:
        if data.treatments == ("",):
            raise InputError(f"There are settings for treatment '{label}', but no treatment column. Name it.")
        if label not in data.treatments:
            raise unknown("treatment", label, data.treatments)
    for protocol in (settings, *settings.treatments.values()):
        require_known("state", protocol.initial, model.states, "initial")
        for event in protocol.events or ():
            require_known("state", (*event.add, *event.multiply, *event.set), model.states, "events")


@dataclass
class _Planner:
    """Plans the cultures of one treatment."""

    model: Model
    data: Dataset
    settings: Settings
    register: Register
    design: Design
    treatment: str

    def __post_init__(self) -> None:
        self.own = self.settings.treatments.get(self.treatment, Treatment())
        self.rows = self.data.treatment == self.data.treatments.index(self.treatment)
        self.counted = tuple(self.data.quantities[code] for code in np.unique(self.data.quantity[self.rows]))

    def add_cultures(self, places: tuple[int, ...]) -> None:
        rules = {state: self.rule(state) for state in self.model.states}
        codes = np.unique(self.data.replicate[self.rows]).tolist()
        separate = FIT_EACH in rules.values()
        if separate and not self.data.has_replicates:
            raise InputError(f'"{FIT_EACH}" needs replicates. Name the replicate column, or use "{FIT}".')
        for state in (state for state, rule in rules.items() if rule == FIT):
            self.note_unequal_starts(state)
        for quantities in [(name,) for name in self.counted] if self.own.alone else [self.data.quantities]:
            left_out = self.left_out(quantities[0]) if self.own.alone else set()
            empty = self.never_had(quantities[0]) if self.own.alone else []
            grown = [code for code in codes if code not in empty]
            for replicates in filter(None, [*([[code] for code in grown] if separate else [grown]), empty]):
                absent = set(self.model.states) if replicates is empty else left_out
                events = tuple(self.change(event, absent) for event in self.events())
                replicate = self.data.replicates[replicates[0]] if separate else ""
                starts = [
                    self.start(state, 0.0 if state in absent else rule, replicates[0])
                    for state, rule in rules.items()
                ]
                how = f"no {quantities[0]}" if replicates is empty else f"{quantities[0]} alone"
                parts = (self.treatment, how if self.own.alone else "", replicate)
                fitted, formulas = zip(*starts, strict=True)
                label = ", ".join(filter(None, parts))
                self.design.cultures.append(
                    Culture(
                        label, self.treatment, tuple(replicates), quantities, places, fitted, formulas, events
                    )
                )

    def never_had(self, quantity: str) -> list[int]:
        """Replicates whose counts of a species grown alone are all 0: they held another one."""
        rows = self.rows & self.of(quantity)
        seen = self.data.replicate[rows & (self.data.value != 0)]
        empty = np.setdiff1d(self.data.replicate[rows], seen).tolist() if len(seen) else []
        if empty:
            self.design.notes.append(
                f"Where every count of {quantity} in a replicate is 0, it starts absent there."
            )
        return empty

    def note_unequal_starts(self, state: str) -> None:
        """One fitted start cannot serve replicates that were set up with different numbers."""
        at_start = self.of(state) & (self.data.time == self.data.t0)
        first = self.data.value[self.rows & at_start]
        if len(first) > 1 and first.max() > UNEQUAL * first.min() > 0:
            self.design.notes.append(
                f"The first counts of {state} run from {first.min():g} to {first.max():g}, but one start is fitted "
                f'for all replicates. If they truly began differently, set {state} = "{FIT_EACH}" under [initial].'
            )
        sharing = [code for code, label in enumerate(self.data.treatments) if self.shares_start(state, label)]
        counted = (self.data.value[at_start & (self.data.treatment == code)] for code in sharing)
        means = [values.mean() for values in counted if values.any()]
        if len(means) > 1 and max(means) > UNEQUAL * min(means) > 0:
            self.design.notes.append(
                f"The first counts of {state} run from {min(means):g} in one treatment to {max(means):g} in another, "
                f"but one start is fitted for both. If they truly began differently, set "
                f'{state}_0 = {{ by = "treatment" }} under [parameters].'
            )

    def shares_start(self, state: str, treatment: str) -> bool:
        own, name = self.settings.treatments.get(treatment, Treatment()), f"{state}_0"
        shared = self.settings.parameters
        apart = (
            name in own.parameters or f"{name}[{treatment}]" in shared or (name in shared and shared[name].by)
        )
        return not (state in own.initial or apart)

    def events(self) -> list[Event]:
        events = (self.settings.events if self.own.events is None else self.own.events) or []
        for event in events:
            if event.time < self.data.t0:
                raise InputError(
                    f"An event at time {event.time:g} comes before the start, t0 = {self.data.t0:g}. "
                    "Set t0 to the time the experiment began."
                )
            if event.time > (last := self.data.time.max()):
                unit = f" Event times are in the unit '{self.data.time_unit}'." if self.data.time_unit else ""
                self.design.notes.append(
                    f"The event at time {event.time:g} comes after the last count ({last:g}), so it has no effect "
                    f"on the fit.{unit}"
                )
        counts, repeats = np.unique(self.data.time[self.rows]), []
        for event in events:
            times, notes = event_times(event, counts)
            self.design.notes += notes
            repeats += [event.model_copy(update={"time": time}) for time in times.tolist()]
        return sorted(repeats, key=lambda event: event.time)

    def rule(self, state: str) -> float | str:
        given = self.own.initial.get(state, self.settings.initial.get(state))
        if given is not None:
            spelt = str(given).strip().lower().replace("_", "-").replace(" ", "-")
            return spelt if spelt in (FIT, FIT_EACH) else given
        if state not in self.data.quantities or len(self.data.treatments) == 1 or self.own.alone:
            return FIT
        values = self.data.value[self.rows & self.of(state)]
        if len(values) and not values.any():
            self.design.notes.append(
                f"Every count of {state} in '{self.treatment}' is 0, so it starts absent there."
            )
            return 0.0
        if not len(values):
            self.design.notes.append(
                f"{state} was never counted in '{self.treatment}' and is taken to be present there. If it was "
                f"absent, set its initial value to 0 for that treatment."
            )
        return FIT

    def left_out(self, quantity: str) -> set[str]:
        """The states that are absent where `quantity` was grown alone: those of every other counted species."""

        def states_in(name: str) -> set[str]:
            return {symbol.name for symbol in quantity_formula(self.model, name).free_symbols} & set(
                self.model.states
            )

        counted = set().union(*map(states_in, self.data.quantities))
        for state in self.model.states:
            if state not in counted and state not in self.own.initial and self.rule(state) != 0:
                self.design.notes.append(
                    f"{state} is not counted, so it is kept in the cultures of '{self.treatment}', as a resource "
                    "would be. Give its initial value for that treatment, 0 if it was absent."
                )
        return counted - states_in(quantity)

    def start(self, state: str, rule: float | str, replicate: int) -> tuple[int, sympy.Expr]:
        if rule not in (FIT, FIT_EACH):
            formula = parse_expression(rule, list(self.model.parameters), f"initial {state}")
            if formula.is_negative and self.never_negative(state):
                raise InputError(
                    f"initial {state} = {rule}: a population cannot be negative. Give 0 or more."
                )
            return -1, formula
        name, label, rows = f"{state}_0", "", self.of(state)
        if rule == FIT_EACH:
            label, rows = self.data.replicates[replicate], rows & (self.data.replicate == replicate)
            if rows.any() and not self.data.value[rows].any() and self.data.value[self.of(state)].any():
                self.design.notes.append(
                    f"Where every count of {state} in a replicate is 0, it starts absent there."
                )
                return -1, sympy.S.Zero
            if self.data.replicates.count(label) > 1:
                label = f"{self.treatment}, {label}"
        elif state in self.own.initial:
            label, rows = self.treatment, rows & self.rows
        # A model may declare N_0 itself, with its own bounds and meaning.
        default = self.model.parameters.get(name) or self.first_guess(state, rows)
        kind: Kind = "model" if name in self.model.parameters else "initial"
        place = self.register.place(
            name, default, kind, self.treatment, label, of_one_replicate=rule == FIT_EACH
        )
        return place, sympy.S.Zero

    def first_guess(self, state: str, rows: Mask) -> Parameter:
        rows = rows if rows.any() else self.of(state)
        rows = rows if rows.any() else np.ones(len(self.data), dtype=bool)
        values, times = self.data.value[rows], self.data.time[rows]
        first = values[times == times.min()]
        unit, meaning = self.model.state_notes.get(state, StateNote()).unit, f"{state} at the start"
        if self.never_negative(state) or not (values < 0).any():
            value = first[first > 0].mean() if (first > 0).any() else 0.01 * np.abs(values).mean()
            return Parameter(float(value) or 1.0, unit=unit, meaning=meaning)
        value = float(first.mean() or np.abs(values).mean())
        return Parameter(value, -math.inf, math.inf, log_scale=False, unit=unit, meaning=meaning)

    def change(self, event: Event, absent: set[str]) -> Change:
        def amount(table: dict[str, float | str], state: str, usual: float) -> sympy.Expr:
            given = usual if state in absent else table.get(state, usual)
            return parse_expression(
                given, list(self.model.parameters), f"event at time {event.time:g}, {state}"
            )

        scale, shift = [], []
        for state in self.model.states:
            factor = amount(event.multiply, state, 1)
            if self.never_negative(state) and (factor.is_negative or amount(event.set, state, 0).is_negative):
                raise InputError(
                    f"The event at time {event.time:g} would make {state} negative. To remove a tenth, say, "
                    f"write multiply = {{ {state} = 0.9 }}."
                )
            scale.append(sympy.S.Zero if state in event.set else factor)
            shift.append(amount(event.set, state, 0) * factor + amount(event.add, state, 0))
        return Change(event.time, tuple(scale), tuple(shift))

    def of(self, state: str) -> Mask:
        quantities = self.data.quantities
        return self.data.quantity == (quantities.index(state) if state in quantities else -1)

    def never_negative(self, state: str) -> bool:
        return build_system(self.model, False).stays_positive[self.model.states.index(state)]
