import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import ipmjax
from tests.helpers import close

f = lambda x: (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2
ineq = lambda x: jnp.array([1 - x @ x, x[0] + x[1]])


@pytest.fixture(scope="module")
def sol():
    yield ipmjax.minimize(f, [0, 0], ineq=ineq, history=True)
    plt.close("all")


def test_convergence_draws_the_history(sol):
    lines = {line.get_label(): line.get_ydata() for line in ipmjax.plot.convergence(sol).lines}
    assert list(lines) == ["primal", "dual", "complementarity", "mu"]
    close(lines["mu"], sol.history.mu[: sol.steps], 0)
    assert [line.get_label() for line in ipmjax.plot.convergence({"a": sol, "b": sol}).lines] == ["a", "b"]


def test_landscape_shades_the_infeasible_set_and_draws_the_iterates(sol):
    ax = ipmjax.plot.landscape(f, ineq=ineq, limits=((-2, 2), (-2, 2)), mu=0.1, iterates=sol)
    close(ax.lines[0].get_xydata(), sol.history.x[: sol.steps], 0)
    ax.figure.canvas.draw()
    pixels = ax.figure.canvas.buffer_rgba()
    shade = lambda point: (lambda x, y: pixels[pixels.shape[0] - int(y), int(x), 0])(*ax.transData.transform(point))
    assert shade((-1.5, -1.5)) < 230 and max(shade((0.5, y / 50)) for y in range(5)) == 255


def test_a_missing_history_is_explained(sol):
    with pytest.raises(ValueError, match="history=True"):
        ipmjax.plot.convergence(ipmjax.Solution(**vars(sol) | {"history": None}))
