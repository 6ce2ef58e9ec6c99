max_age: 4
users:
  sensor: {kind: aoi, battery: {capacity: 2, harvest: 0.4}, channel: {p: 0.8}}
  measured: {kind: aoi, channel: {trace: [1, 1, 0, 1, 0, 0, 1, 1]}}
  voice: {kind: flow, period: 2, deadline: 2, target: 0.2, channel: {p: 0.7}}
policies: [psdpp, round_robin]
V: 1
slots: 900
replicas: 3
optimum: true
