"""The paper's scheme, on uniform or graded steps."""

import bisect
import math
from collections.abc import Iterator, Mapping
from typing import Any

from femmemory.parallel import warn
from femmemory.stepping import tableau
from femmemory.stepping.fields import Fields, State
from femmemory.stepping.linear import Workload
from femmemory.stepping.method import Method
from femmemory.stepping.planning import Plan
from femmemory.stepping.schemes import Weighted
from femmemory.stepping.stepper import Stepper, System

_SAME = 1e-9  # times closer than this fraction of a step are one time


class WeightedMethod(Method):
    """Yields every step, and the output times between steps by linear interpolation."""

    name = "weighted"

    def __init__(
        self, system: System, scheme: Weighted, plan: Plan, options: Mapping[str, Any]
    ) -> None:
        self._scheme, self._outputs = scheme, plan.outputs
        self._uniform = scheme.grading == 1
        # Graded steps mostly iterate with the factors of an earlier one.
        matrices, solves = (1, 1) if self._uniform else (scheme.steps / 10 + 1, 10)
        workload = Workload(matrices=matrices, solves=solves * scheme.steps, accuracy=1e-13)
        super().__init__(system, workload, options)
        self._stepper = Stepper(system, tableau.weighted(scheme.sigma), self.solver)
        self._between = Fields(system.operators, system.fits)
        self._previous = system.operators.vector()
        self._watch_ringing = scheme.sigma < 1
        self._initial_norm = system.fields.u.vec.norm()
        self._t = self._yielded = 0.0  # the time of the fields, and of the last state

    def position(self) -> dict[str, Any]:
        return {"t": self._t, "yielded": self._yielded}

    def states(self, position: Mapping[str, Any] | None) -> Iterator[State]:
        if position is not None:
            self._t, self._yielded = position["t"], position["yielded"]
        scheme, stepper = self._scheme, self._stepper
        levels = range(scheme.steps + 1)
        first = bisect.bisect_right(levels, self._t * (1 + 1e-14), key=self._time)
        pending = [t for t in reversed(self._outputs) if t > self._yielded * (1 + 1e-14)]
        for n in levels[first:]:
            start, stop = self._t, self._time(n)
            tau, steps = stop - start, 1.0
            if self._uniform and math.isclose(tau, scheme.end / scheme.steps, rel_tol=1e-5):
                tau, steps = scheme.end / scheme.steps, math.inf
            stepper.attempt((start, stop), tau, steps=steps)
            slack = _SAME * tau + 1e-15 * stop
            self._check_ringing(stop, n == scheme.steps or (pending and pending[-1] < stop + slack))
            while pending and pending[-1] < stop - slack:
                self._yielded = pending.pop()
                stepper.interpolate(self._between, (self._yielded - start) / tau)
                yield State(self._yielded, True, self._between)
            stepper.commit()
            self.system.statistics.steps += 1
            self._t = stop
            outputs = []
            while pending and pending[-1] < stop + slack:
                outputs.append(pending.pop())
            for self._yielded in outputs or [stop]:
                yield State(self._yielded, bool(outputs), self.system.fields)

    def _time(self, n: int) -> float:
        return float(self._scheme.end * (n / self._scheme.steps) ** self._scheme.grading)

    def _check_ringing(self, t: float, wanted: object) -> None:
        """Near σ = ½ stiff components flip their sign at each step instead of decaying."""
        if not self._watch_ringing:
            return
        increment = self._stepper.increments[0].vec
        if wanted and increment.dot(self._previous) < 0:
            self._previous.axpy(-1.0, increment)
            if self._previous.norm() > 0.04 * max(
                self.system.fields.u.vec.norm(), self._initial_norm
            ):
                self._watch_ringing = False
                warn(
                    self.system.operators.comm,
                    f"The solution oscillates from step to step at t = {t:g}, as the weighted "
                    "scheme does with long steps, rough data or zero capacity. Use a tolerance "
                    "instead of steps, or sigma = 1.",
                )
        increment.copy(self._previous)
