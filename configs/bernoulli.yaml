# The paper's users on channels without memory.
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p: 0.8}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p: 0.8}}
policies: [pfdpp, psdpp]
slots: 5e5
replicas: 32
seed: 0
optimum: true
sweep:
  V: {start: 0.1, stop: 100, num: 7, scale: log}
