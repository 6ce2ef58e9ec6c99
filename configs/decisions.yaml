# What each policy picks in each state, at the virtual queue where it settles.
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p11: 0.9, p01: 0.6}}
policies: [pfdpp, psdpp, optimal]
V: 20
slots: 5e5
replicas: 32
seed: 0
decisions: true
plots:
  figures: [decisions]
