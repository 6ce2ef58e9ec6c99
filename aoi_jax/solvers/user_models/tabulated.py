"""A system together with its users' tables, so that a solve works them out only once."""

import dataclasses
import functools
from typing import Any

import jax
from jaxtyping import Bool, Float

from aoi_jax.errors import NotConverged
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.mdp.tables import UserTables, state_count, tabulate
from aoi_jax.model.own_model.solver_check import search_in_full
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System

# A shape does not say how many outcomes a model's actions have. Estimates of memory assume this.
_USUAL_OUTCOMES = 8
_MAX_TABLE_ENTRIES = 10**8  # of all users together, whatever the outcomes are


class TabulatedSystem(System):
    """A system of user models, as the DP takes it. Only the long-run optimum has the last two.

    Attributes:
        tables: Each user's MDP.
        reachable: The states between frames that some policy can lead a run to.
        first_distribution: The distribution of the state before a run's first frame.
    """

    tables: list[UserTables]
    reachable: Bool[AnyArray, "*sizes 1"] | None = None
    first_distribution: Float[AnyArray, "*sizes 1"] | None = None


def tables_by_user(system: System) -> list[UserTables]:
    """Tabulate every user's model. This can run under `jit`."""
    sources: list[Any] = [source for source, _ in system.parts_by_user()]
    return [
        tabulate(source, member.channel_states)
        for source, member in zip(sources, system.shape.members, strict=True)
    ]


def attach(system: System, tables: list[UserTables], **others: Any) -> TabulatedSystem:
    fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}
    return TabulatedSystem(**fields, tables=tables, **others)


def with_tables(system: System) -> System:
    """Return a system as the backup needs it. Call this outside of any loop over slots."""
    return attach(system, tables_by_user(system)) if system.shape.has_models else system


def table_bytes(shape: Shape) -> int:
    """Estimate the memory of the users' tables, with a copy. Without user models it is 0."""
    bytes_per_action = 2 * (48 + 24 * _USUAL_OUTCOMES)
    return sum(
        state_count(member.axes)
        * member.channel_states
        * (1 + len(member.actions))
        * bytes_per_action
        for member in shape.members
        if member.actions is not None
    )


def check_outcome_count(system: System) -> None:
    """Refuse models whose states have so many outcomes that their tables would not fit.

    This tabulates nothing. A researcher's model that does fit is then searched for mistakes.
    """
    if not system.shape.has_models:
        return
    # JAX keeps a trace for as long as the traced function lives, so this one is a new function.
    tables = jax.eval_shape(functools.partial(tables_by_user), system)
    entries = sum(leaf.size for leaf in jax.tree.leaves(tables))
    if entries > _MAX_TABLE_ENTRIES:
        states = sum(state_count(member.axes) for member in system.shape.members)
        raise NotConverged(
            f"the users' {states:,} states have too many outcomes for exact DP. Their tables would"
            f" have {entries:,} entries, and the limit is {_MAX_TABLE_ENTRIES:,}."
        )
    search_in_full(system)
