"""Check a policy that a user wrote, and record it as the program that will run.

| File | Job |
|---|---|
| `inspection.py` | The entry point, `Inspector`. It takes a policy through the steps below |
| `preparation.py` | Calls the policy's `prepare` and `init`, in plain Python |
| `traced_policy.py` | Records its `start_frame` and `step` as a program, and hashes that |
| `trial.py` | Runs the program for a few slots, to find priorities that are NaN |
| `shared_draws.py` | Finds random draws that would be the same in every replica |
| `returned_position.py` | Finds an `argmax` that is returned in place of the priorities |
| `run_check.py` | Notes, in every slot of a run, the mistakes that raise no error |
| `mistakes.py` | Turns the policy's errors and bad return values into messages of one line |
"""
