"""Each cone against the identities that define it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipmjax._cones.exponential import Exponential
from ipmjax._cones.nonnegative import Nonnegative
from ipmjax._cones.power import Power
from ipmjax._cones.product import Cones
from ipmjax._cones.second_order import SecondOrder
from ipmjax._cones.semidefinite import Semidefinite
from tests.helpers import close


@pytest.mark.parametrize("block", [Nonnegative(4), SecondOrder(2, 4), Semidefinite(2, 3)], ids=repr)
def test_a_cone_keeps_its_identities(block, draw):
    @jax.jit
    def identities(point, slack, dual, move):
        cones = Cones((block, Nonnegative(0)), jnp.ones(block.size, bool))
        slack, dual = (cones.apply(jnp.exp, vector) for vector in (slack, dual))
        eigenvalues, frames = block.decompose(point)
        scaling, unit, inverse = cones.scaling(slack, dual), cones.identity(point), cones.inverse(slack)
        weighted = lambda vector: scaling.frames.restore(scaling.weights * scaling.frames.rotate(vector))
        above, below = cones.recentre(point, 0 * point, 0.3)
        return [
            (frames.assemble(eigenvalues), point),
            (frames.restore(frames.rotate(move)), move),
            (frames.restore(frames.multiplication(eigenvalues) * frames.rotate(move)), block.product(point, move)),
            (block.product(unit, point), point),
            (block.product(slack, inverse), unit),
            (slack @ inverse, cones.degree(point)),
            ((cones.barrier(slack + 1e-6 * move) - cones.barrier(slack - 1e-6 * move)) / 2e-6, -inverse @ move),
            (weighted(dual), slack),
            (weighted(inverse), scaling.dual_inverse()),
            (scaling.correction(slack, dual), slack),
            (cones.margin(slack + move / scaling.approach(move, move)[0]), 0),
            (above - below, point),
            (cones.off_centre(above, below, 0.3), 0),
        ]

    for actual, expected in identities(*draw(4, block.size)):
        close(actual, expected)


@pytest.mark.parametrize("block", [SecondOrder(2, 4), Semidefinite(2, 3)], ids=repr)
def test_a_point_on_a_curved_boundary_is_moved_just_inside(block, draw):
    cones = Cones((block, Nonnegative(0)), jnp.ones(block.size, bool))
    point = cones.apply(lambda values: jnp.maximum(values, 0), draw(block.size))
    assert abs(cones.margin(point)) < 1e-15
    assert cones.margin(point) < cones.margin(cones.off_boundary(point)) < 1e-14


@pytest.mark.parametrize("kind", ["exp", "power"])
def test_a_cone_that_is_not_symmetric_keeps_its_identities(kind, draw):
    block = Exponential(50) if kind == "exp" else Power(50, jnp.linspace(0.02, 0.98, 50))

    @jax.jit
    def identities(slack, dual, move):
        cones = Cones((block, Nonnegative(0)), jnp.ones(block.size, bool))
        slack, dual = cones.apply(jnp.exp, 2 * slack), cones.dual.apply(jnp.exp, 2 * dual)
        scaling, unit, inverse = cones.scaling(slack, dual), cones.identity(slack), cones.inverse(slack)
        weighted = lambda vector: scaling.frames.restore(scaling.weights * scaling.frames.rotate(vector))
        frames, by_slack, _ = cones.linearise(slack, 0.3 * inverse)
        change = jax.jvp(lambda slack: cones.complementarity(slack, 0.3 * inverse, None), (slack,), (move,))[1]
        slack_rate, dual_rate = scaling.approach(move, move)
        exact = [
            (cones.inverse(unit), unit),
            (slack @ inverse, cones.degree(slack)),
            (jax.grad(cones.barrier)(slack), -inverse),
            (cones.inverse(scaling.dual_inverse()), dual),
            (scaling.frames.restore(scaling.frames.rotate(move)), move),
            (weighted(dual), slack),
            (weighted(inverse), scaling.dual_inverse()),
            (scaling.correction(slack, dual), slack),
            (cones.off_centre(slack, 0.3 * inverse, 0.3), 0),
            (frames.restore(by_slack * frames.rotate(move)), change),
        ]
        margins = [
            (cones.margin(slack + k * move / slack_rate), cones.dual.margin(dual + k * move / dual_rate))
            for k in (1, 1.01)
        ]
        return exact, jnp.array(margins), cones.off_centre(slack, dual, slack @ dual / block.size)

    exact, margins, deviation = identities(*draw(3, block.size))
    for actual, expected in exact:
        close(actual, expected, 1e-5)
    assert (margins[0] > 0).all() and (margins[1] < 0).all() and np.abs(deviation.reshape(-1, 3)).max(1).min() > 1e-3
