"""The paper's constrained optimum as a multi-objective query to the Storm model checker."""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path

import stormpy

QUERY = 'multi(R{"age"}min=? [LRA], R{"delivered"}>=0.6 [LRA])'


def _command(label: str, guard: str) -> str:
    branches = []
    for sensor, video in itertools.product((0, 1), repeat=2):
        chance = f"{'ps' if sensor else '(1-ps)'}*{'pv' if video else '(1-pv)'}"
        age = "1" if label == "sensor" and sensor else "min(a+1,20)"
        queue = "q-1" if label == "video" and video else "q"
        branches.append(
            f"{chance}:(a'={age})&(q'=(t=19?15:{queue}))&(s'={sensor})&(v'={video})&(t'=mod(t+1,20))"
        )
    return f"[{label}] {guard} -> {' + '.join(branches)};"


PROGRAM = f"""mdp
formula ps = s=1 ? 0.9 : 0.6;
formula pv = v=1 ? 0.9 : 0.6;
module system
  t: [0..19] init 0; a: [1..20] init 1; q: [0..15] init 15; s: [0..1] init 1; v: [0..1] init 1;
  {_command("sensor", "true")}
  {_command("video", "q>0")}
endmodule
rewards "age" true: a; endrewards
rewards "delivered" [video] true: pv; endrewards
"""


def build() -> Callable[[], float]:
    """A function that solves the built model, at Storm's default precision."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "paper.nm").write_text(PROGRAM)
        program = stormpy.parse_prism_program(str(Path(folder, "paper.nm")))
    query = stormpy.parse_properties(QUERY, program)
    model = stormpy.build_model(program, query)
    return lambda: float(stormpy.model_checking(model, query[0]).get_value(model.initial_states[0]))
