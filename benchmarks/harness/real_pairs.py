"""Pairs of real solvers on the unit cube, cheap then costly. They need the extra `bench`."""

import logging
from collections.abc import Callable
from functools import cache, partial

import numpy as np

Solver = Callable[[np.ndarray], float]


def cantilever(along: int, across: int, element: object, unit: np.ndarray) -> float:
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    depth = 0.2 + 1.3 * unit
    grid = np.linspace(0, 8, along + 1), np.linspace(-0.5, 0.5, across + 1)
    plain = skfem.MeshQuad.init_tensor(*grid)
    nodes = plain.p.copy()
    nodes[1] *= np.interp(nodes[0], np.linspace(0, 8, len(depth)), depth)
    basis = skfem.Basis(skfem.MeshQuad(nodes, plain.t), skfem.ElementVector(element))
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    root, tip = (basis.get_dofs(lambda x, end=end: np.isclose(x[0], end)) for end in (0, 8))
    load = np.zeros(basis.N)
    load[tip.all("u^2")] = 1 / len(tip.all("u^2"))
    sag = skfem.solve(*skfem.condense(stiffness, load, D=root))
    return float(np.log(load @ sag * np.trapezoid(depth) ** 3))


def beam() -> list[Solver]:
    """A cantilever's depth at nine stations: the log of its compliance times its volume cubed."""
    from skfem import ElementQuad1, ElementQuad2

    return [partial(cantilever, 8, 1, ElementQuad1()), partial(cantilever, 32, 4, ElementQuad2())]


def _wakes(velocity: str, deflection: str, points: int) -> Solver:
    from floris import FlorisModel

    logging.getLogger("floris").setLevel(logging.ERROR)
    settings = FlorisModel.get_defaults()
    settings["solver"]["turbine_grid_points"] = points
    wake = settings["wake"]
    wake["model_strings"].update(velocity_model=velocity, deflection_model=deflection)
    if velocity == "jensen":
        for effect in ("secondary_steering", "yaw_added_recovery", "transverse_velocities"):
            wake[f"enable_{effect}"] = False
    model = FlorisModel(settings)
    model.set(
        layout_x=np.repeat(np.arange(4) * 630.0, 2),
        layout_y=np.tile([0, 380.0], 4),
        wind_directions=[268.0, 270.0, 272.0, 274.0],
        wind_speeds=[8.0] * 4,
        turbulence_intensities=[0.06] * 4,
    )

    def power(unit: np.ndarray) -> float:
        model.set(yaw_angles=np.tile(np.r_[60 * unit - 30, 0, 0], (4, 1)))
        model.run()
        return -float(model.get_farm_power().mean()) / 1e6

    return power


@cache
def farm() -> list[Solver]:
    """The yaw of six of eight turbines: minus the megawatts, by Jensen's wake and a Gaussian."""
    return [_wakes("jensen", "jimenez", 1), _wakes("gauss", "gauss", 3)]


_TONES = 1.0, 1.5, 2.0, 2.5  # wavenumbers, below the first cross mode of the mouth at pi


def _widths(unit: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Half of the duct's width: a throat up to 0, a horn up to 2, and then its mouth."""
    return np.interp(along, np.linspace(0, 2, len(unit) + 2), np.r_[0.2, 0.1 + unit, 1.0])


def _plane_waves(unit: np.ndarray) -> float:
    k, widths = np.array(_TONES), _widths(unit, np.linspace(0, 2, 101)[1::2])
    impedance, turn = np.ones(len(k), complex), 1j * np.tan(k * 2 / len(widths))
    for own in 1 / widths[::-1]:
        impedance = own * (impedance + own * turn) / (own + impedance * turn)
    return float(np.abs((0.2 * impedance - 1) / (0.2 * impedance + 1)).mean())


def _helmholtz(unit: np.ndarray) -> float:
    import skfem
    from skfem.models.poisson import laplace, mass, unit_load

    plain = skfem.MeshQuad.init_tensor(np.linspace(-1 / 3, 3, 21), np.linspace(0, 1, 4))
    nodes = plain.p.copy()
    nodes[1] *= _widths(unit, nodes[0])
    basis = skfem.Basis(mesh := skfem.MeshQuad(nodes, plain.t), skfem.ElementQuad2())
    inlet, outlet = (
        basis.boundary(mesh.facets_satisfying(lambda x, end=end: np.isclose(x[0], end)))
        for end in (-1 / 3, 3)
    )
    stiffness, inertia, load = (
        laplace.assemble(basis),
        mass.assemble(basis),
        unit_load.assemble(inlet),
    )
    ports = mass.assemble(inlet) + mass.assemble(outlet)
    waves = (
        skfem.solve(stiffness - k**2 * inertia + 1j * k * ports, 2j * k * load) for k in _TONES
    )
    return float(np.mean([abs(load @ pressure / 0.2 - 1) for pressure in waves]))


def horn() -> list[Solver]:
    """A flat horn's width at five stations: its mean reflection, by Webster and by Helmholtz."""
    return [_plane_waves, _helmholtz]


def spreader() -> list[Callable]:
    from benchmarks.harness.spreader import SOLVERS

    return SOLVERS


def wing() -> list[Callable]:
    """The package's wing on its two meshes: the drag, and the lift that it lacks."""
    from pyromf.problems import wing

    low, high = np.transpose([*wing.INPUTS.values()])

    def solve(mesh: Callable, unit: np.ndarray) -> list[float]:
        found = mesh(dict(zip(wing.INPUTS, (low + (high - low) * unit).tolist(), strict=True)))
        return [found["drag"], wing.MIN_LIFT - found["lift"]]

    return [partial(solve, wing.coarse), partial(solve, wing.fine)]
