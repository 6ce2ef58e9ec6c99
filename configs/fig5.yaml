# The paper's Fig. 5: pfDPP against psDPP as the channels improve. The first two points are infeasible.
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p11: 0.9, p01: 0.6}}
policies: [pfdpp, psdpp]
V: 200
slots: 5e5
warmup: 0  # as in the paper
replicas: 32
seed: 0
optimum: true
sweep:
  users.*.channel.p11: {start: 0.5, stop: 1, step: 0.1}
plots:
  figures: [aoi]
