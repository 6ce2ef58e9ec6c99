frame_length: 2
max_age: 3
transmissions: 2
knowledge: current
users:
  fading:
    kind: aoi
    budget: 1.2
    cost: {power: 2}
    channel: {transition: [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]], success: [0.1, 0.6, 0.95]}
  buffered: {kind: aoi, arrival: 0.6, cost: {table: [1, 2, 5]}, channel: {p: 0.8}}
  unbuffered: {kind: aoi, arrival: 0.5, buffer: none, target: 0.3, channel: {p: 0.7}}
  video: {kind: deadline, packets: 1, target: 0.6, channel: {p: 0.8}}
policies: [psdpp, pfdpp, lookahead, optimal, lagrangian, whittle_exact, greedy, round_robin]
V: 2
slots: 600
warmup: 100
replicas: 4
optimum: true
