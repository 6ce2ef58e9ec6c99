"""The paper's constrained optimum as a multi-objective query to the Storm model checker.

The model is written in the PRISM language. Its variables are the slot of the frame (t), the age
(a), the queue (q), and the last states of the sensor's channel (s) and the video's channel (v).
`ps` and `pv` are the probabilities that those channels are good in this slot.
"""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path

import stormpy

# Minimise the long-run average (LRA) age, with at least 12 / 20 deliveries in a slot on average.
QUERY = 'multi(R{"age"}min=? [LRA], R{"delivered"}>=0.6 [LRA])'


def _command(user: str, guard: str) -> str:
    """Return the PRISM command that serves `user`, which is allowed in states where `guard` holds.

    It has a branch for each way in which the two channels can turn out.
    """
    branches = []
    for sensor_good, video_good in itertools.product((0, 1), repeat=2):
        probability = f"{'ps' if sensor_good else '(1-ps)'}*{'pv' if video_good else '(1-pv)'}"
        next_age = "1" if user == "sensor" and sensor_good else "min(a+1,20)"
        next_queue = "q-1" if user == "video" and video_good else "q"
        branches.append(
            f"{probability}:(a'={next_age})&(q'=(t=19?15:{next_queue}))"
            f"&(s'={sensor_good})&(v'={video_good})&(t'=mod(t+1,20))"
        )
    return f"[{user}] {guard} -> {' + '.join(branches)};"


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
    """Build the model, and return a function that solves it at Storm's default precision."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "paper.nm").write_text(PROGRAM)
        program = stormpy.parse_prism_program(str(Path(folder, "paper.nm")))
    query = stormpy.parse_properties(QUERY, program)
    model = stormpy.build_model(program, query)
    return lambda: float(stormpy.model_checking(model, query[0]).get_value(model.initial_states[0]))
