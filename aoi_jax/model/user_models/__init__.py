"""The built-in user models. Each is a `UserModel`, like one that a researcher writes.

| File | Config key |
|---|---|
| `updates` | An AoI user, also with `arrival` or `period` |
| `fifo` | `buffer: fifo` |
| `harq`, `multi_packet`, `incorrect_information` | `harq`, `size` and `tracks` |
| `frame_packets`, `flow`, `chain` | `kind: deadline`, `kind: flow` and `kind: chain` |
| `powers`, `battery`, `acknowledgements` | `powers`, `battery` and `knowledge: ack` |

Those in the last row wrap any other model, so no pair of models needs code of its own. `base` has
what all of them share. `from_config` puts a user's model together, and finds each base model in
this folder by its method `from_keys`.

Whole numbers that may differ between users are held as NumPy arrays, so that those users can be
stacked and share their compiled code.
"""
