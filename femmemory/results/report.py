"""The content of run.json."""

import platform
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from femmemory import __version__
from femmemory.parallel import mpi_name
from femmemory.stepping.run import Run

FORMAT = 1


def versions() -> dict[str, str]:
    return {
        "femmemory": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": mpi_name(),
    }


def describe(run: Run, status: str, t: float) -> dict[str, Any]:
    """What ran and how far. Needs no communication, so a failing rank may call it."""
    operators = run._system.operators
    comm: MPI.Comm = operators.comm
    return {
        "format": FORMAT,
        "status": status,
        "t": t,
        "end": float(run._plan.scheme.end),
        "method": run.method,
        "reason": run.reason,
        "solver": run._method.solver.name,
        "dofs": operators.size,
        "ranks": comm.size,
        **run.statistics,
        "terms": sum(len(fit.rates) for fit in run.fits),
        "kernels": [fit.as_dict() for fit in run.fits],
        "versions": versions(),
    }
