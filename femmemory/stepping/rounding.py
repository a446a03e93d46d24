"""Foreseeing a drift from rounding, which no estimate of the time error can see."""

from collections.abc import Sequence

from femmemory.kernels.sums import ExponentialSum
from femmemory.parallel import warn
from femmemory.problem.operators import Operators
from femmemory.stepping.linear import operator_weights
from femmemory.stepping.schemes import Adaptive, Scheme

_ROUNDING = 1e-17  # of a row's sum, relative to its diagonal: the errors partly cancel
_WITHOUT_TOLERANCE = 1e-4


def check_rounding(operators: Operators, fits: Sequence[ExponentialSum], scheme: Scheme) -> None:
    """Warn if rounding can move the mean of u. Collective.

    The rows of a stiffness matrix do not sum to exactly zero, which acts as a reaction. It counts
    where it rivals all else that holds the mean over the run: capacity, memory and boundaries.
    """
    free = operators.vector()
    free.array[:] = 1
    free.array[operators.fixed] = 0
    noise = hold = 0.0
    for weight, matrix in zip(operator_weights(fits, scheme.end), operators.matrices, strict=True):
        noise += (
            weight * _ROUNDING * operators.comm.allreduce(operators.diagonal(matrix) @ free.array_r)
        )
        hold += weight * max(operators.quadratic(matrix, free), 0.0)
    allowed = scheme.tolerance if isinstance(scheme, Adaptive) else _WITHOUT_TOLERANCE
    if noise > allowed * hold:
        warn(
            operators.comm,
            f"Rounding may shift the mean of u by {noise / max(hold, noise):.0e} of its size, as "
            "diffusion crosses a cell so much sooner than anything else acts. Use fewer cells, an "
            "earlier end, or a smaller diffusivity that still keeps u uniform.",
        )
