"""One step of a household, traced: its signals, policy, devices and any bill of its own.

The name of an input starts with its kind:

    size       a number of the household's, from `sizes`
    weight     a parameter of its policy, by its place in all of them end to end
    noise      the level of an action's exploration
    state      a state of a device or of the bill, at the start of the step
    shared     a row of the signals that all share
    profile    a series of the household's own
    draw       one of the household's random streams
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from abm.common.compiler.arrays import TracedArray
from abm.common.compiler.tracing import (
    Evaluation,
    Expression,
    Graph,
    Traced,
    inputs_of,
    nodes_of,
    structure,
)
from abm.equilibrium.play import exploration_stream
from abm.policies.trained import Policy
from abm.scenario.setup import Setup
from abm.signals.randomness import Stream

_MOST_GROUPS = 24
_MOST_WEIGHTS = 4000
_MOST_KEEPING_ACTIONS = 500  # Households. With more, memory is dearer than arithmetic.


class State(NamedTuple):
    now: Traced
    start: Expression
    after: Expression


@dataclass(frozen=True, eq=False)
class Group:
    """Households that share code, with what none of them owns taken out of it."""

    members: np.ndarray
    p: Expression
    q: Expression
    utility: Expression
    """Like the bill, in model units per hour."""
    bill: Expression
    states: list[State]
    """Those that matter to the load, the utility or the bill."""
    kept_actions: list[Expression]
    """Those that the adjoint reads from memory, in place of computing them again."""

    @property
    def outputs(self) -> list[Expression]:
        return [self.p, self.q, self.utility, self.bill, *(state.after for state in self.states)]

    def inputs(self, kind: str) -> list[str]:
        names = inputs_of([*self.outputs, *(state.start for state in self.states)])
        return [name for name in names if name.startswith(f"{kind} ")]


class HouseholdFormulas:
    """Raises whatever a formula raises when it meets traced values.

    Two are equal if they compute the same from the same numbers, and so can share their kernels.
    """

    def __init__(self, setup: Setup, policy: Policy, shared: Iterable[str]) -> None:
        self.graph = graph = Graph()
        signals, units, self._owns = setup.signals, setup.units, setup.households.owns
        self.sizes: dict[str, np.ndarray] = {}
        homes = setup.households.converted(self._size)
        exploration = [exploration_stream(action) for action in homes.actions]
        streams = (*signals.streams, *signals.streams_drawn_once, *exploration)
        self.streams: dict[str, Stream] = {f"draw {stream.label}": stream for stream in streams}

        now: dict[str, Any] = {name: graph.input(f"shared {name}") for name in shared}
        now.update({stream.label: graph.input(name) for name, stream in self.streams.items()})
        now.update({name: graph.input(f"profile {name}") for name in signals.profiles})
        profiles = signals.recording.training.profiles if signals.recording else {}
        self.profile_rows = {
            f"profile {name}": np.resize(profile.rows, len(homes))
            for name, profile in profiles.items()
        }
        now.update(signals.of_rollout(now))
        now.update(signals.private(now))
        start = homes.start(now)
        states = {
            part: {key: graph.input(f"state {part}.{key}") for key in state}
            for part, state in start.items()
        }
        actions = self._actions(policy, setup.features(homes, states, now))
        for place, stream in enumerate(exploration):
            actions[place] += graph.input(f"noise {place}") * now[stream.label]
        step = homes.step(states, actions, now)
        utility, bill = setup.objective(homes, states, step, now)
        self._everyone = Group(
            np.arange(len(homes)),
            step.p_kw / units.base_kw,
            step.q_kvar / units.base_kw,
            utility,
            bill,
            [
                State(states[part][key], first, step.states[part][key])
                for part, state in start.items()
                for key, first in state.items()
            ],
            actions if len(homes) <= _MOST_KEEPING_ACTIONS else [],
        )
        if graph.totals:
            raise TypeError("it adds up over households")
        for name, values in graph.arrays.items():
            self.sizes[name] = np.broadcast_to(values, len(homes))
        everyone = self._everyone
        arrays = (*self.sizes.items(), *self._owns.items(), *self.profile_rows.items())
        self._identity = (
            structure([*everyone.outputs, *(x for state in everyone.states for x in state[:2])]),
            bool(everyone.kept_actions),
            tuple((name, np.asarray(values, float).tobytes()) for name, values in arrays),
            tuple(self.streams.items()),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HouseholdFormulas) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def groups(self, noisy: Iterable[int]) -> list[Group]:
        """By the devices that they own; the rarest mixes share one. `noisy` actions explore."""
        mixes = sum(
            owns.astype(np.int64) << bit % 62 for bit, owns in enumerate(self._owns.values())
        )
        mixes = mixes + np.zeros(len(self._everyone.members), np.int64)
        common = [mix for mix, _ in Counter(mixes.tolist()).most_common(_MOST_GROUPS)]
        members = [*(mixes == mix for mix in common), ~np.isin(mixes, common)]
        exploring = {f"noise {place}" for place in noisy}
        return [
            self._group(np.flatnonzero(chosen), exploring) for chosen in members if chosen.any()
        ]

    def _group(self, members: np.ndarray, exploring: set[str]) -> Group:
        def read(name: str) -> Expression:
            if name in self.sizes:  # A 0 or a 1, as for a lossless battery, takes its code away.
                values = self.sizes[name][members]
                if values[0] in (0, 1) and (values == values[0]).all():
                    return float(values[0])
            is_quiet = name.startswith("noise ") and name not in exploring
            return 0.0 if is_quiet else self.graph.input(name)

        simplified, everyone = Evaluation(read), self._everyone
        outputs = map(simplified, (everyone.p, everyone.q, everyone.utility, everyone.bill))
        group = Group(members, *outputs, [], [])  # type: ignore[call-arg]
        while len(read_states := set(group.inputs("state"))) > len(group.states):
            kept = (state for state in everyone.states if state.now.name in read_states)
            group = replace(group, states=[State(*map(simplified, state)) for state in kept])
        actions = {x.number for x in map(simplified, everyone.kept_actions) if type(x) is Traced}
        used = [node for node in nodes_of(group.outputs) if node.number in actions]
        return replace(group, kept_actions=used)

    def _size(self, values: np.ndarray) -> Traced:
        name = f"size {len(self.sizes)}"
        self.sizes[name] = values
        return self.graph.input(name)

    def _actions(self, policy: Policy, features: list[Expression]) -> list[Expression]:
        count = flat_parameters(policy, slice(1)).shape[1]
        if count > _MOST_WEIGHTS:
            raise TypeError(
                f"its {count:,} parameters for each prosumer are over the {_MOST_WEIGHTS:,} "
                "that compile in reasonable time"
            )
        weights = TracedArray.of([[self.graph.input(f"weight {k}") for k in range(count)]])
        own = policy.with_parameters(shaped_parameters(policy, weights))
        _check_separate(policy)
        return list(own.act(TracedArray.of([features]))[0])


def flat_parameters(policy: Policy, rows: slice = slice(None)) -> np.ndarray:
    """Each prosumer's parameters end to end, in the order of their names."""
    parts = [np.asarray(policy.parameters[name])[rows] for name in sorted(policy.parameters)]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], 1)


def shaped_parameters(policy: Policy, flat: np.ndarray) -> Mapping[str, np.ndarray]:
    """The reverse of `flat_parameters`, as views."""
    shaped, first = {}, 0
    for name in sorted(policy.parameters):
        shape = policy.parameters[name].shape[1:]
        last = first + math.prod(shape)
        shaped[name], first = flat[:, first:last].reshape(len(flat), *shape), last
    return shaped


def _check_separate(policy: Policy) -> None:
    """A policy is traced for one prosumer, which is wrong if it would read a neighbour's row."""
    random, rows = np.random.default_rng(0), min(len(policy), 3)
    flat = random.normal(size=flat_parameters(policy, slice(rows)).shape)
    features = random.normal(size=(rows, len(policy.layout.features)))
    together, alone = (
        policy.with_parameters(shaped_parameters(policy, flat[:count])).act(features[:count])[0]
        for count in (rows, 1)
    )
    if not np.allclose(together, alone, equal_nan=True):
        raise TypeError("a prosumer's action depends on other prosumers")
