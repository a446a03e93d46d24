"""A run: fits the kernels, picks the method and yields the states."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from femmemory import parallel
from femmemory.errors import InputError
from femmemory.kernels.sums import ExponentialSum
from femmemory.problem.data import Data
from femmemory.problem.definition import Problem
from femmemory.problem.initial import set_initial
from femmemory.problem.operators import Operators
from femmemory.problem.singular import require_determined
from femmemory.stepping.fields import Field, Fields, State
from femmemory.stepping.garbage import free_earlier_runs
from femmemory.stepping.krylov import KrylovMethod, NoConvergence
from femmemory.stepping.linear import Statistics
from femmemory.stepping.method import Method
from femmemory.stepping.pencil import find_pencil
from femmemory.stepping.planning import Plan
from femmemory.stepping.rounding import check_rounding
from femmemory.stepping.schemes import Adaptive, Scheme, Weighted
from femmemory.stepping.sdirk import SdirkMethod
from femmemory.stepping.stepper import System
from femmemory.stepping.weighted import WeightedMethod


def solve(
    problem: Problem,
    scheme: Scheme,
    *,
    times: Iterable[float] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> "Run":
    """Assemble and check the problem, and return an iterator over its states. Collective.

    The states are those at t = 0, at the output `times` (by default the end), and between them.
    `petsc_options` go over the automatic choice of linear solver.
    """
    plan = Plan.make(scheme, times, problem.switches, problem.update is not None)
    return Run(problem, plan, dict(petsc_options or {}))


class Run(Iterator[State]):
    """What `solve` returns. Each state is computed when it is asked for, by all ranks together."""

    def __init__(self, problem: Problem, plan: Plan, options: dict[str, Any]) -> None:
        self._problem, self._plan, self._options = problem, plan, options
        comm = problem.space.mesh.comm
        parallel.prepare(comm)
        free_earlier_runs(comm)
        kernels = [term.kernel for term in problem.memory]
        fits = parallel.on_root(comm, lambda: plan.fit(kernels))
        operators = Operators(problem)
        require_determined(operators)
        check_rounding(operators, fits, plan.scheme)
        data = Data(problem, operators)
        self._system = System(operators, data, fits, Fields(operators, fits), Statistics())
        set_initial(self._system.fields.u.function, problem.initial, operators, data.boundary)
        self._system.fields.u.share()
        self._method = self._choose_method()
        self._position: dict[str, Any] | None = None
        self._states: Iterator[State] | None = None
        self._finished, self._t = False, 0.0

    @property
    def method(self) -> str:
        """One of "weighted", "sdirk" and "krylov"."""
        return self._method.name

    @property
    def reason(self) -> str:
        """Why that method runs."""
        return self._reason

    @property
    def fits(self) -> list[ExponentialSum]:
        """The sum of exponentials in use for each memory term."""
        return list(self._system.fits)

    @property
    def statistics(self) -> dict[str, int]:
        """The numbers of `steps`, `rejected` steps, `solves` and `factorizations` so far."""
        return asdict(self._system.statistics)

    def __next__(self) -> State:
        # Not a generator, whose cycle with the run would keep the factors after a `break`.
        if self._finished:
            raise StopIteration
        self._finished = True  # unless a state comes of this call
        if self._states is not None:
            self._system.data.require_unchanged()
            state = self._advance(self._states)
        else:
            self._states = self._method.states(self._position)
            fresh = self._position is None
            state = State(0.0, True, self._system.fields) if fresh else self._advance(self._states)
        self._finished, self._t = False, state.t
        return state

    def _advance(self, states: Iterator[State]) -> State:
        try:
            return next(states)
        except StopIteration:
            self._method.solver.close()
            raise
        except NoConvergence as error:
            scheme = self._plan.scheme
            if self._t or not (isinstance(scheme, Adaptive) and scheme.method == "auto"):
                raise
            self._method.solver.close()
            self._reason = f"krylov gave up ({error.args[0]})"
        self._method = SdirkMethod(self._system, scheme, self._plan, self._options)
        self._states = self._method.states(None)
        return next(self._states)

    def _choose_method(self) -> Method:
        system, plan, scheme = self._system, self._plan, self._plan.scheme
        if isinstance(scheme, Weighted):
            self._reason = "the number of steps is given"
            return WeightedMethod(system, scheme, plan, self._options)
        if scheme.method == "sdirk":
            self._reason = "it was asked for"
        elif system.data.varies:
            self._reason = "the source or the boundary data vary in time"
        elif not system.operators.symmetric:
            self._reason = "an operator is not symmetric"
        elif (pencil := find_pencil(system.operators)) is None:
            self._reason = "the operators are not combinations of two matrices"
        else:
            self._reason = "the data are constant and the operators combine two symmetric matrices"
            return KrylovMethod(system, scheme, plan, self._options, pencil)
        if scheme.method == "krylov":
            raise InputError(f'method "krylov" does not apply: {self._reason}. Use "auto".')
        return SdirkMethod(system, scheme, plan, self._options)

    # The rest serves the checkpoints in `femmemory.results`.

    def _snapshot(self) -> tuple[dict[str, Any], list[Field]]:
        """Plain values and fields from which the run can go on after the state last yielded."""
        values = {
            "method": self.method,
            "position": self._method.position(),
            "fits": [fit.as_dict() for fit in self.fits],
            "statistics": self.statistics,
        }
        fields = self._system.fields
        return values, [fields.u, *fields.flat()] if values["position"] else []

    def _restore(self, values: Mapping[str, Any]) -> list[Field]:
        """Take over a snapshot's values, and return the fields that must be filled."""
        old, plan, scheme = self._system, self._plan, self._plan.scheme
        terms = enumerate(zip(self._problem.memory, values["fits"], strict=True))
        stored = [(i, term.kernel, ExponentialSum(**fit)) for i, (term, fit) in terms]
        fits = parallel.on_root(
            old.operators.comm, lambda: [plan.extend(*term, values["t"]) for term in stored]
        )
        fields = Fields(old.operators, fits)
        statistics = Statistics(**values["statistics"])
        self._system = System(old.operators, old.data, fits, fields, statistics)
        self._position = values["position"]
        if isinstance(scheme, Weighted):
            self._method = WeightedMethod(self._system, scheme, plan, self._options)
        else:
            if self.method != "sdirk":
                self._reason = "the checkpoint is from it"
            self._method = SdirkMethod(self._system, scheme, plan, self._options)
        return [fields.u, *fields.flat()]
