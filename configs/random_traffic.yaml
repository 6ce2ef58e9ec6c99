# Packets and frame lengths that are drawn anew for each frame.
frame_length: {uniform: {low: 8, high: 12}}
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video:
    kind: deadline
    packets: {binomial: {n: 8, p: 0.75}}
    target: 5
    channel: {p11: 0.9, p01: 0.6}
policies: [pfdpp, psdpp, debt_first]
V: 10
slots: 5e5
replicas: 32
seed: 0
optimum: true
sweep:
  users.video.target: [3, 4, 5, 5.5]
