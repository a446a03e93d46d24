"""What the three methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from femmemory.stepping.fields import State
from femmemory.stepping.linear import LinearSolver, Workload
from femmemory.stepping.stepper import System


class Method(ABC):
    """Yields the states after t = 0, or after the position that it was given."""

    name: ClassVar[str]

    def __init__(self, system: System, workload: Workload, options: Mapping[str, Any]) -> None:
        self.system = system
        self.solver = LinearSolver(
            system.operators, system.fits, workload, options, system.statistics
        )

    @abstractmethod
    def states(self, position: Mapping[str, Any] | None) -> Iterator[State]: ...

    @abstractmethod
    def position(self) -> dict[str, Any]:
        """Plain values that, with the fields, let `states` go on from the state last yielded."""
