frame_length: 3
max_age: 3
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 2, target: 0.8, channel: {p: 0.8}}
policies: [psdpp]
V: 20
slots: 900
warmup: auto
replicas: 8
optimum: true
