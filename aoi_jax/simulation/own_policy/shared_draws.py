"""Find random draws in a user's policy that would be the same in every replica.

Replicas differ only in the random numbers that the simulator gives them. So a key that `init`
makes, or one that is written in the code, gives every replica the same draws. The replicas are then
not independent, and their interval can be far too narrow, or even 0.
"""

from typing import Any

import jax

from aoi_jax.model.observation import Observation
from aoi_jax.simulation.own_policy.traced_policy import Methods
from aoi_jax.usercode.operations import Operation, first_label, follow

_DRAWING_OPERATIONS = {"random_bits", "random_gamma"}  # The first operand of each is its key.


def shared_draw(
    methods: Methods, seen: Observation, memory_arrays: int
) -> tuple[str, Operation] | None:
    """Return a method, and a draw in it whose key owes nothing to `seen.key` or `seen.coins`.

    The traces take the policy's arrays, the system, `seen` and the memory, and end with the memory.
    """
    shared: dict[tuple[int, ...], Operation] = {}

    def pass_on(operation: Operation, operands_vary: list[Any]) -> list[Any]:
        if operation.name in _DRAWING_OPERATIONS:
            shared[operation.path] = operation
            if operands_vary[0]:  # In a loop, that may only show in a later pass.
                del shared[operation.path]
        return [first_label(operands_vary)] * len(operation.equation.outvars)

    is_coins = jax.tree.leaves(jax.tree.map(lambda _: False, seen)._replace(coins=True))
    memory_varies = [False] * memory_arrays
    # A key can be put in the memory in one slot, and be used in a later one.
    while True:
        before, found = memory_varies, []
        for name, method in zip(Methods._fields, methods, strict=True):
            shared.clear()
            jaxpr, inputs_vary = method.trace.jaxpr, is_coins + memory_varies
            others = [False] * (len(jaxpr.invars) - len(inputs_vary))
            outputs_vary = follow(jaxpr, others + inputs_vary, pass_on)
            new_memory = outputs_vary[len(outputs_vary) - memory_arrays :]
            memory_varies = list(map(any, zip(memory_varies, new_memory, strict=True)))
            found += [(name, operation) for operation in shared.values()]
        if memory_varies == before:
            return first_label(found)
