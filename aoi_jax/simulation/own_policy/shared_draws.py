"""Find random draws in a user's policy that would be the same in every replica.

Replicas differ only in the random numbers that the simulator gives them. So a key that `init`
makes, or one that is written in the code, gives every replica the same draws. The replicas are then
not independent, and their interval can be far too narrow, or even 0.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from aoi_jax.model.observation import Observation
from aoi_jax.simulation.own_policy.traced_policy import Methods

_DRAWING_OPERATIONS = {"random_bits", "random_gamma"}


def _draws(equation: Any) -> bool:
    """Whether an operation of a trace draws random numbers, or calls something that does."""
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name in _DRAWING_OPERATIONS or any(map(_draws, inner))


def _follow(jaxpr: Any, inputs_vary: Sequence[bool]) -> tuple[list[bool], bool]:
    """Return which outputs depend on the marked inputs, and whether some draw does not."""
    varying = {
        id(variable) for variable, varies in zip(jaxpr.invars, inputs_vary, strict=True) if varies
    }
    has_shared_draw = False
    for equation in jaxpr.eqns:
        if any(id(variable) in varying for variable in equation.invars):
            varying.update(map(id, equation.outvars))
        elif _draws(equation):
            has_shared_draw = True
    return [id(variable) in varying for variable in jaxpr.outvars], has_shared_draw


def has_shared_draws(methods: Methods, seen: Observation, memory_arrays: int) -> bool:
    """Whether a policy draws with a key that owes nothing to `seen.key` or `seen.coins`.

    The traces take the policy's arrays, the system, `seen` and the memory, and end with the memory.
    """
    is_coins = jax.tree.leaves(jax.tree.map(lambda _: False, seen)._replace(coins=True))
    memory_varies = [False] * memory_arrays
    # A key can be put in the memory in one slot, and be used in a later one.
    while True:
        before, verdicts = memory_varies, []
        for method in methods:
            inputs_vary = is_coins + memory_varies
            others = [False] * (len(method.jaxpr.invars) - len(inputs_vary))
            outputs_vary, verdict = _follow(method.jaxpr, others + inputs_vary)
            new_memory = outputs_vary[len(outputs_vary) - memory_arrays :]
            memory_varies = [old or new for old, new in zip(memory_varies, new_memory, strict=True)]
            verdicts.append(verdict)
        if memory_varies == before:
            return any(verdicts)
