"""The kernel for what all prosumers share: the clock, the LMP and the weather."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abm.common.compiler.kernel import Kernel
from abm.common.compiler.machine import Function
from abm.common.compiler.tracing import Evaluation, Expression, Graph, inputs_of
from abm.equilibrium.compiled.draws import DrawKernel, NormalDraws, by_name
from abm.equilibrium.compiled.market import PUBLIC_ROWS
from abm.signals.exogenous import Signals


class SharedFormulas:
    """`Signals.shared`, traced."""

    def __init__(self, signals: Signals) -> None:
        graph, self.signals = Graph(), signals
        self.streams = {stream.label: stream for stream in signals.shared_streams}
        self.columns = list(signals.recording.training.columns) if signals.recording else []
        clock = self.columns or ["start", "hours", "days"]
        self.rows: dict[str, Expression] = signals.shared(
            {name: graph.input(f"clock {name}") for name in clock},
            {label: graph.input(label) for label in self.streams},
        )

    def compile(
        self, names: Sequence[str], roots: Sequence[str], dtype: type, lanes: int
    ) -> Function:
        """Fills `shared` [step, name] for the households, and `public` [row, step] for the market.

        Each rollout starts at the hour in `start`, or at that step of `recorded` [column, step].
        """
        kernel, per_hour = Kernel(dtype, lanes), self.signals.steps_per_hour
        shared, recorded = kernel.array("shared", 2), kernel.array("recorded", 2, table=True)
        public = kernel.array("public", 2)
        draws, start = DrawKernel(kernel, roots), kernel.array("start", 1, np.float64)[0]
        needed = inputs_of(self.rows[name] for name in (*names, *PUBLIC_ROWS))
        used = by_name(self.streams[label] for label in needed if label in self.streams)
        noise = {name: NormalDraws(draws, streams, per_hour) for name, streams in used.items()}

        def read(name: str) -> Any:
            if stream := self.streams.get(name):
                return noise[stream.name].lagged[-stream.shift].value
            name = name.removeprefix("clock ")
            if self.columns:
                column, first = self.columns.index(name), kernel.words(start)
                since = recorded[column, first] if name == "day" else 0.0
                return recorded[column, first + time] - since
            hours = kernel.apply("divide", kernel.real(time % (24 * per_hour)), per_hour)
            return {"start": start, "hours": hours, "days": kernel.real(time // (24 * per_hour))}[
                name
            ]

        for time in kernel.loop(0, draws.steps):
            for stream in noise.values():
                stream.advance(time)
            value_of = Evaluation(read)
            for row, name in enumerate(names):
                shared[time, row] = value_of(self.rows[name])
            for row, name in enumerate(PUBLIC_ROWS):
                public[row, time] = value_of(self.rows[name])
        return kernel.compile()
