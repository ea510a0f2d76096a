"""How many members of a batch may share a LAPACK call on CPU.

jaxlib spreads a large batch over its thread pool and waits for it. With two cores, two such calls at once can
wait for each other for ever (seen in 0.10.2, and not in 0.12.2). So a batch goes in groups too small to be spread.
"""

import math
from typing import Any

import jax

from ipmjax._backend.jaxprs import opened
from ipmjax._backend.unstable import inner_jaxprs

LAPACK = {"cholesky", "triangular_solve", "eigh", "eig", "svd", "lu", "qr"}
_GROUP_WORK = 50_000


def group_size(*matrices: Any) -> int:
    """For one call with these operands."""
    return max(1, _GROUP_WORK // max(1, matrices[0].size * matrices[-1].shape[-1]))


def is_grouped_call(equation: Any) -> bool:
    """Whether it is one of `lapack.py`'s functions, whose `vmap` rule changes no result."""
    inner = opened(equation.params["call"]).eqns if equation.primitive.name == "custom_vmap_call" else []
    return any(each.params.get("name") == "ipmjax_lapack" for each in inner)


def largest_group(program: Any) -> float:
    """For a program's own calls, such as those in a user's function. A `custom_vmap` inside it sees to its own."""
    if jax.__version_info__ >= (0, 12):
        return math.inf
    sizes = [math.inf]
    for equation in opened(program).eqns:
        if equation.primitive.name in LAPACK:
            sizes.append(group_size(*(atom.aval for atom in equation.invars)))
        elif equation.primitive.name != "custom_vmap_call":
            sizes += map(largest_group, inner_jaxprs(equation))
    return min(sizes)
