# AoI against an energy budget, for one sensor with hybrid ARQ and with plain retries. Entry r of
# `harq` is the probability of decoding after r failed tries, so equal entries are plain retries.
max_age: 80
users:
  sensor: {kind: aoi, channel: {p: 1}, harq: [0.3, 0.7, 0.9]}
policies: [lagrangian, psdpp, round_robin]
V: 1
warmup: 1e4
slots: 5e4
replicas: 16
optimum: true
sweep:
  zip:
    users.sensor.harq.1: [0.3, 0.7]
    users.sensor.harq.2: [0.3, 0.9]
  users.sensor.budget: [0.2, 0.3, 0.4, 0.6, 0.8]
plots:
  figures: [aoi]
  width: 7
