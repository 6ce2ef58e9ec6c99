# The paper's Fig. 2: AoI against V, and how fast throughput reaches its target.
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p11: 0.9, p01: 0.6}}
policies: [pfdpp]
slots: 5e5
warmup: 0  # as in the paper
replicas: 32
seed: 0
optimum: true
sweep:
  V: [0, 1, 2, 5, 10, 20, 50, 100, 200]
plots:
  figures: [aoi, convergence]
  one_path: true
