frame_length: 3
max_age: 3
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  voice: {kind: deadline, packets: 1, target: 0.3, channel: {p: 0.7}}
  video: {kind: deadline, packets: 2, target: 0.8, channel: {p: 0.8}}
policies: [psdpp, {name: learned, steps: 300, width: 4}]
V: 1
slots: 900
replicas: 2
optimum: true
frontier: true
decisions: true
