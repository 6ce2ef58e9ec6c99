# The age of incorrect information against an energy budget. The source has 8 values, and keeps its
# value in a slot with probability `stay`. Sending helps only while the receiver is wrong.
max_age: 120
users:
  sensor: {kind: aoi, channel: {p: 0.8}, tracks: {states: 8, stay: 0.8}}
policies: [lagrangian, psdpp, round_robin]
V: 1
warmup: 1e4
slots: 1e5
replicas: 16
optimum: true
sweep:
  users.sensor.tracks.stay: [0.6, 0.8]
  users.sensor.budget: [0.05, 0.1, 0.15, 0.25, 0.4]
plots:
  figures: [aoi]
  width: 7
