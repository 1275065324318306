"""Storage laws and measures for the tests. Laws that differ only in numbers share their kernels."""

import firedrake as fd
from support import unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, Outflow


def latent(u, heat=10.0, start=0.0, width=0.01):
    heat, start, width = map(fd.Constant, (heat, start, width))
    return u + heat * fd.min_value(fd.max_value((u - start) / width, 0), 1)


def freundlich(u, porosity=0.3, sorbed=0.6, power=0.5):
    return fd.Constant(porosity) * u + fd.Constant(sorbed) * u ** fd.Constant(power)


def stored(problem):
    """∫ b, of the polynomial through b at the nodes of the user's u."""
    values = fd.Function(problem.u.function_space()).interpolate(problem.storage)
    return fd.assemble(values * fd.dx)


def heated(mesh, law=latent, **keywords):
    """From zero, with u = 1 on the wall at x = 0."""
    u = unknown(mesh)
    keywords = {"diffusivity": 1, "bcs": [Dirichlet(1, 1)]} | keywords
    return ConvectionDiffusionProblem(u, storage=law(u), **keywords)


def column(mesh, law=freundlich, **keywords):
    """The same with a slow flow, in SI units."""
    u = unknown(mesh)
    keywords = {"bcs": [Dirichlet(1, 1), Outflow(2)]} | keywords
    return ConvectionDiffusionProblem(
        u, storage=law(u), flux=3e-8 * u, diffusivity=3e-9, **keywords
    )
