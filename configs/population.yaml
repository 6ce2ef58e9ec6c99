# AoI against the number of users, whose channels are spread evenly, with three transmissions a slot.
max_age: 400
transmissions: 3
users:
  sensor: {kind: aoi, channel: {p: {from: 0.1, to: 1}}}
policies: [lagrangian, greedy, randomized, round_robin]
slots: 1e5
replicas: 32
optimum: true
sweep:
  users.sensor.count: [6, 12, 20, 30]
plots:
  figures: [aoi]
  yscale: linear
