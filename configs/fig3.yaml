# The paper's Fig. 3: the distribution of AoI.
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
sweep:
  V: [0, 5, 10, 100]
plots:
  figures: [age_distribution]
