"""Any finite Markov decision process, given by its matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import IDLE, Outcomes, State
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

    @classmethod
    def from_matrix(cls, rows: Sequence[Sequence[float]]) -> Self:
        matrix = np.array(rows, float)
        matrix /= matrix.sum(axis=1, keepdims=True)
        entries = np.count_nonzero(matrix, axis=1).max()
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :entries]
        return cls(columns.astype(np.int32), np.take_along_axis(matrix, columns, axis=1))


class Chain(BuiltInModel):
    """The variable `state` numbers the rows of the matrices."""

    state_costs: Float[AnyArray, " states"]
    first_state: Int[AnyArray, ""]
    names: tuple[str, ...]  # of the actions other than idling
    energies: dict[str, Float[AnyArray, ""]]
    if_not_delivered: dict[str, SparseRows]
    if_delivered: dict[str, SparseRows]

    @classmethod
    def from_keys(cls, user: Any, scenario: Scenario) -> Self | None:
        if user.kind != "chain":
            return None
        sends = {name: action for name, action in user.actions.items() if name != IDLE}
        return cls(
            state_costs=np.array(user.cost, float),
            first_state=np.array(user.start),
            names=tuple(sends),
            energies={
                name: np.array(1.0 if action.energy is None else action.energy)
                for name, action in sends.items()
            },
            if_not_delivered={
                name: SparseRows.from_matrix(action.next) for name, action in user.actions.items()
            },
            if_delivered={
                name: SparseRows.from_matrix(action.next_if_delivered or action.next)
                for name, action in sends.items()
            },
        )

    def variables(self) -> dict[str, range]:
        return {"state": range(len(self.state_costs))}

    def start(self) -> Outcomes:
        return {"state": int(self.first_state)}

    def actions(self) -> tuple[str, ...]:
        return self.names

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        rows = (self.if_delivered if delivered else self.if_not_delivered)[action]
        now = state["state"]
        if len(self.state_costs) > _MAX_SELECTED_STATES:
            return [(rows.probabilities[now], {"state": rows.columns[now]})]
        return [
            (_entry(probabilities, now), {"state": _entry(columns, now)})
            for probabilities, columns in zip(rows.probabilities.T, rows.columns.T, strict=True)
        ]

    def cost(self, state: State) -> Any:
        return _entry(self.state_costs, state["state"])

    def energy(self, state: State, action: str) -> Any:
        return self.energies[action]
