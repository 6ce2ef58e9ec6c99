# AoI against a budget: two sensors on fading channels, each with a limit on its mean attempts.
max_age: 60
users:
  near: {kind: aoi, channel: {p11: 0.9, p01: 0.3}}
  far:
    kind: aoi
    channel: {transition: [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]], success: [0.1, 0.6, 0.95]}
policies: [lagrangian, psdpp, whittle, greedy, round_robin]
V: 1
warmup: 2e4
slots: 1e5
replicas: 32
optimum: true
sweep:
  users.*.budget: [0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6]
plots:
  figures: [aoi]
