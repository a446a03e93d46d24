"""From a checked case to a Problem."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from femmemory.case import sampling, schema
from femmemory.case.boundaries import assign_facets
from femmemory.case.coefficients import Coefficient
from femmemory.case.meshes.domain import Domain, Entities
from femmemory.case.meshes.generated import generate
from femmemory.case.meshes.loading import load
from femmemory.case.paths import locate
from femmemory.case.peclet import check_peclet
from femmemory.case.settings import make_kernels, naming
from femmemory.case.symbolic import Symbols
from femmemory.errors import InputError
from femmemory.kernels.sums import Floats
from femmemory.parallel import on_root
from femmemory.problem.definition import Memory, Problem
from femmemory.stepping.planning import Plan


def build_problem(comm: MPI.Comm, case: schema.Case, folder: Path, plan: Plan) -> Problem:
    """Collective. `folder` is what the case's paths are relative to."""
    if case.mesh is None:
        raise InputError("The case has no [mesh] table. Add one, with cells or file.")
    kernels = on_root(comm, lambda: make_kernels(case, folder))
    terms = _Terms(_make_domain(comm, case.mesh, folder), case.mesh)
    equation = case.equation
    capacity = terms.mass("equation.capacity", equation.capacity)
    stiffness = terms.transport(equation) + terms.mass("equation.reaction", equation.reaction)
    source = terms.load("equation.source", equation.source)
    memory = []
    for index, (kernel, term) in enumerate(zip(kernels, case.memory, strict=True)):
        operator = terms.mass if term.operator == "mass" else terms.diffusion
        memory.append(Memory(kernel, operator(f"memory.{index}.weight", term.weight)))
    transfer, inflow = terms.add_boundaries(case.boundary)
    return Problem(
        terms.space,
        capacity=capacity,
        memory=memory,
        stiffness=stiffness + transfer,
        source=source + inflow,
        bcs=terms.bcs,
        initial=terms.interpolant("equation.initial", equation.initial),
        update=terms.set_time if plan.varies else None,
        switches=plan.switches,
    )


def _make_domain(comm: MPI.Comm, mesh: schema.Mesh, folder: Path) -> Domain:
    if mesh.cells is not None:
        with naming("mesh.cells"):
            return generate(comm, mesh.cells, mesh.size or [1.0] * len(mesh.cells), mesh.degree)
    with naming("mesh", mesh):
        names = [str(mesh.file), *(mesh.tags or ())]
        path, *tags = on_root(comm, lambda: [locate(name, folder) for name in names])
    with naming(f"mesh.file {path}"):
        return load(comm, path, tags, mesh.degree)


class _Terms:
    """Makes the forms of the equation, each from a checked coefficient."""

    def __init__(self, domain: Domain, mesh: schema.Mesh) -> None:
        self._domain, self._degree, self._lumped = domain, mesh.degree, mesh.lumped
        self._quadrature = 2 * mesh.degree + 2  # even degrees have positive weights
        self.space = fem.functionspace(domain.mesh, ("Lagrange", mesh.degree))
        self._u, self._v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._symbols = Symbols(domain.mesh)
        self.bcs: list[fem.DirichletBC] = []
        self._moving: list[tuple[fem.Function, Entities, Callable[[float], Floats]]] = []

    def mass(self, key: str, value: schema.Coefficient) -> ufl.Form:
        return self._integral(self._u * self._v, self._in_cells(key, value))

    def diffusion(self, key: str, value: schema.Coefficient) -> ufl.Form:
        return self._diffusion(self._in_cells(key, value))

    def load(self, key: str, value: schema.Coefficient) -> ufl.Form:
        return self._integral(self._v, self._in_cells(key, value, signed=True))

    def transport(self, equation: schema.Equation) -> ufl.Form:
        diffusivity = self._in_cells("equation.diffusivity", equation.diffusivity)
        form = self._diffusion(diffusivity)
        if equation.velocity is not None:
            if len(equation.velocity) != (axes := self._domain.mesh.geometry.dim):
                raise InputError(f"equation.velocity must be a list of {axes}, one for each axis.")
            velocity = [
                self._in_cells(f"equation.velocity.{axis}", value, signed=True)
                for axis, value in enumerate(equation.velocity)
            ]
            check_peclet(self._domain, velocity, diffusivity, self._degree)
            for axis, component in enumerate(velocity):
                form += self._integral(self._u.dx(axis) * self._v, component, lump=False)
        return form

    def interpolant(self, key: str, value: schema.Coefficient) -> fem.Function:
        function = fem.Function(self.space)
        nodes = np.arange(len(self._points), dtype=np.int32)
        values = Coefficient(key, value, self._domain).at_nodes(self.space, self._points, nodes)
        function.x.array[:] = values(0.0)
        return function

    def add_boundaries(self, entries: Sequence[schema.Boundary]) -> tuple[ufl.Form, ufl.Form]:
        """Fill `bcs`, and return what the other conditions add to A and to f."""
        domain, transfer, inflow = self._domain, ufl.Form([]), ufl.Form([])
        if not (parts := assign_facets(domain, entries)):
            return transfer, inflow
        order = np.argsort(every := np.concatenate(parts))
        marks = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        tags = dmesh.meshtags(domain.mesh, domain.dim - 1, every[order], marks[order])
        for index, (entry, facets) in enumerate(zip(entries, parts, strict=True)):
            data = {
                name: Coefficient(f"boundary.{index}.{name}", x, domain, domain.cells_of(facets))
                for name, x in entry.given("value", "flux", "transfer", "ambient").items()
            }
            if "value" in data:
                self._prescribe(data["value"], facets)
                continue
            for name, coefficient in data.items():
                samples = sampling.on_facets(domain, facets, self._quadrature)
                coefficient.check(samples, signed=name != "transfer")
            ds = ufl.Measure("ds", domain=domain.mesh, subdomain_data=tags, subdomain_id=index)
            if "transfer" in data:
                transfer += self._integral(self._u * self._v, data["transfer"], measure=ds)
            if data.keys() != {"transfer"}:
                inflow += self._integral(self._v, *data.values(), measure=ds)
        return transfer, inflow

    def set_time(self, t: float) -> None:
        self._symbols.set_time(t)
        for function, nodes, values in self._moving:
            function.x.array[nodes] = values(t)

    @cached_property
    def _points(self) -> Floats:
        return sampling.node_points(self.space)

    def _prescribe(self, value: Coefficient, facets: Entities) -> None:
        nodes = fem.locate_dofs_topological(self.space, self._domain.dim - 1, facets)
        function, values = fem.Function(self.space), value.at_nodes(self.space, self._points, nodes)
        function.x.array[nodes] = values(0.0)
        if "t" in value.variables:
            self._moving.append((function, nodes, values))
        self.bcs.append(fem.dirichletbc(function, nodes))

    def _in_cells(
        self, key: str, value: schema.Coefficient, *, signed: bool = False
    ) -> Coefficient:
        coefficient = Coefficient(key, value, self._domain)
        coefficient.check(sampling.in_cells(self._domain, self._quadrature), signed=signed)
        return coefficient

    def _diffusion(self, coefficient: Coefficient) -> ufl.Form:
        gradients = ufl.dot(ufl.grad(self._u), ufl.grad(self._v))
        return self._integral(gradients, coefficient, lump=False)

    def _integral(
        self, integrand: Any, *factors: Coefficient, measure: Any = ufl.dx, lump: bool = True
    ) -> ufl.Form:
        if any(factor.is_zero for factor in factors):
            return ufl.Form([])
        on_points = self._domain.dim == 1 and measure.integral_type() != "cell"
        if lump and self._lumped and not on_points:
            measure = measure(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        elif any(factor.in_space for factor in factors):
            measure = measure(metadata={"quadrature_degree": self._quadrature})
        for factor in factors:
            integrand = factor.as_ufl(self._symbols) * integrand
        return integrand * measure
