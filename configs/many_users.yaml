# Eight users of each kind on unequal channels, far beyond exact DP. Served blindly, the deadline
# users' targets would take 84% of the slots.
frame_length: 32
max_age: 200
users:
  sensor1: {kind: aoi, weight: 1, channel: {p11: 0.95, p01: 0.5}}
  sensor2: {kind: aoi, weight: 1, channel: {p11: 0.9, p01: 0.3}}
  sensor3: {kind: aoi, weight: 2, channel: {p11: 0.85, p01: 0.2}}
  sensor4: {kind: aoi, weight: 2, channel: {p11: 0.8, p01: 0.4}}
  sensor5: {kind: aoi, weight: 1, channel: {p11: 0.75, p01: 0.25}}
  sensor6: {kind: aoi, weight: 3, channel: {p11: 0.7, p01: 0.5}}
  sensor7: {kind: aoi, weight: 1, channel: {p11: 0.9, p01: 0.1}}
  sensor8: {kind: aoi, weight: 4, channel: {p11: 0.6, p01: 0.3}}
  stream1: {kind: deadline, packets: 4, target: 3.6, channel: {p11: 0.95, p01: 0.5}}
  stream2: {kind: deadline, packets: 3, target: 2.7, channel: {p11: 0.9, p01: 0.3}}
  stream3: {kind: deadline, packets: 2, target: 1.8, channel: {p11: 0.85, p01: 0.2}}
  stream4: {kind: deadline, packets: 3, target: 2.4, channel: {p11: 0.8, p01: 0.4}}
  stream5: {kind: deadline, packets: 2, target: 1.6, channel: {p11: 0.75, p01: 0.25}}
  stream6: {kind: deadline, packets: 3, target: 2.1, channel: {p11: 0.7, p01: 0.5}}
  stream7: {kind: deadline, packets: 2, target: 1.6, channel: {p11: 0.9, p01: 0.1}}
  stream8: {kind: deadline, packets: 2, target: 1.2, channel: {p11: 0.6, p01: 0.3}}
policies: [psdpp, max_weight, whittle, debt_first, randomized, round_robin, learned, lagrangian]
slots: 5e5
replicas: 32
seed: 0
optimum: true
sweep:
  V: [0.01, 0.025, 0.05, 0.085, 0.15, 0.4, 0.8, 1.5]
