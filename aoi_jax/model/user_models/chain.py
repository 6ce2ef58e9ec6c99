"""Any finite Markov decision process, given by its matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import Outcomes, State, UserModel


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


class Chain(UserModel):
    """The variable `state` numbers the rows of the matrices."""

    state_costs: Float[AnyArray, " states"]
    first_state: Int[AnyArray, ""]
    names: tuple[str, ...]  # of the actions other than idling
    energies: dict[str, Float[AnyArray, ""]]
    if_not_delivered: dict[str, SparseRows]
    if_delivered: dict[str, SparseRows]

    def variables(self) -> dict[str, range]:
        return {"state": range(len(self.state_costs))}

    def start(self) -> Outcomes:
        return {"state": int(self.first_state)}

    def actions(self) -> tuple[str, ...]:
        return self.names

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        rows = (self.if_delivered if delivered else self.if_not_delivered)[action]
        return [(rows.probabilities[state["state"]], {"state": rows.columns[state["state"]]})]

    def cost(self, state: State) -> Any:
        return self.state_costs[state["state"]]

    def energy(self, state: State, action: str) -> Any:
        return self.energies[action]
