"""Any finite Markov decision process, given by its matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.arrays import AnyArray, stack_padded
from aoi_jax.model.sampling import AliasTable
from aoi_jax.model.user_model import IDLE, Changes, Outcomes, State
from aoi_jax.model.user_models.base import BuiltInModel

_MAX_SELECTED_STATES = 6


def _entry(by_state: Any, state: Any) -> Any:
    """Return `by_state[state]`. On vectors, a few selects are quicker than a lookup."""
    if len(by_state) > _MAX_SELECTED_STATES:
        return by_state[state]
    entry = by_state[0]
    for other in range(1, len(by_state)):
        entry = jnp.where(state == other, by_state[other], entry)
    return entry


class SparseRows(NamedTuple):
    """A transition matrix by the entries of each row that are above 0, padded with zeros."""

    columns: Int[AnyArray, "states entries"]
    probabilities: Float[AnyArray, "states entries"]
    next_costs: Float[AnyArray, " states"]  # the mean cost after each row's transition

    @classmethod
    def from_matrix(cls, rows: Sequence[Sequence[float]], costs: np.ndarray) -> Self:
        matrix = np.array(rows, float)
        matrix /= matrix.sum(axis=1, keepdims=True)
        entries = np.count_nonzero(matrix, axis=1).max()
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :entries]
        probabilities = np.take_along_axis(matrix, columns, axis=1)
        return cls(columns.astype(np.int32), probabilities, matrix @ costs)


def _alias_table(matrices: Sequence[SparseRows]) -> AliasTable:
    """Return one table of all their rows, one matrix after the other."""
    columns = stack_padded([matrix.columns for matrix in matrices])
    probabilities = stack_padded([matrix.probabilities for matrix in matrices])
    return AliasTable.of(np.concatenate(columns).astype(int), np.concatenate(probabilities))


class Chain(BuiltInModel):
    """The variable `state` numbers the rows of the matrices."""

    state_costs: Float[AnyArray, " states"]
    first_state: Int[AnyArray, ""]
    names: tuple[str, ...]  # of the actions other than idling
    energies: dict[str, Float[AnyArray, ""]]
    if_not_delivered: dict[str, SparseRows]
    if_delivered: dict[str, SparseRows]
    # For many states: the rows of idling, and then of each action if it fails and if it succeeds.
    alias_table: AliasTable | None

    @classmethod
    def from_keys(cls, user: Any, scenario: Scenario) -> Self | None:
        if user.kind != "chain":
            return None
        sends = {name: action for name, action in user.actions.items() if name != IDLE}
        costs = np.array(user.cost, float)
        if_not_delivered = {
            name: SparseRows.from_matrix(action.next, costs)
            for name, action in user.actions.items()
        }
        if_delivered = {
            name: SparseRows.from_matrix(action.next_if_delivered or action.next, costs)
            for name, action in sends.items()
        }
        matrices = [if_not_delivered[IDLE]]
        matrices += [each[name] for name in sends for each in (if_not_delivered, if_delivered)]
        return cls(
            state_costs=costs,
            first_state=np.array(user.start),
            names=tuple(sends),
            energies={
                name: np.array(1.0 if action.energy is None else action.energy)
                for name, action in sends.items()
            },
            if_not_delivered=if_not_delivered,
            if_delivered=if_delivered,
            alias_table=_alias_table(matrices) if len(costs) > _MAX_SELECTED_STATES else None,
        )

    def variables(self) -> dict[str, range]:
        return {"state": range(len(self.state_costs))}

    def start(self) -> Outcomes:
        return {"state": int(self.first_state)}

    def actions(self) -> tuple[str, ...]:
        return self.names

    def _rows(self, action: str, delivered: bool) -> SparseRows:
        return (self.if_delivered if delivered else self.if_not_delivered)[action]

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        rows, now = self._rows(action, delivered), state["state"]
        if len(self.state_costs) > _MAX_SELECTED_STATES:
            return [(rows.probabilities[now], {"state": rows.columns[now]})]
        return [
            (_entry(probabilities, now), {"state": _entry(columns, now)})
            for probabilities, columns in zip(rows.probabilities.T, rows.columns.T, strict=True)
        ]

    def sample(self, state: State, actions: Any, delivered: Any, draw: Any) -> Changes | None:
        if self.alias_table is None:
            return None
        matrix = jnp.maximum(2 * actions.astype(jnp.int32) - 1, 0) + delivered
        row = matrix * self.state_costs.shape[-1] + state["state"]
        return {"state": self.alias_table.sample(row, draw)}

    def next_cost(self, state: State, action: str, delivered: bool) -> Any:
        return _entry(self._rows(action, delivered).next_costs, state["state"])

    def cost(self, state: State) -> Any:
        return _entry(self.state_costs, state["state"])

    def energy(self, state: State, action: str) -> Any:
        return self.energies[action]
