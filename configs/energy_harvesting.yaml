# AoI against the rate at which a sensor harvests energy, for three sizes of battery. `greedy` sends
# whenever it has energy. The optimum waits until the age is high, and so gains from a large battery.
max_age: 70
users:
  sensor: {kind: aoi, channel: {p: 0.9}, battery: {capacity: 1, harvest: 0.2}}
policies: [optimal, greedy]
warmup: 1e4
slots: 1e5
replicas: 16
optimum: true
sweep:
  users.sensor.battery.capacity: [1, 2, 8]
  users.sensor.battery.harvest: [0.1, 0.15, 0.2, 0.3, 0.5, 0.7]
plots:
  figures: [aoi]
  width: 7
