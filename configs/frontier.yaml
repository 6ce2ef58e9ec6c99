# The least AoI at each throughput, and where the policies land as the target grows.
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p11: 0.9, p01: 0.6}}
policies: [lookahead, pfdpp, psdpp, debt_first, randomized]
V: 10
slots: 5e5
replicas: 32
seed: 0
optimum: true
frontier: true
sweep:
  users.video.target: [3, 6, 9, 12, 13.5, 14.5]
plots:
  figures: [frontier, aoi]
