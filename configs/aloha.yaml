# Random access: AoI against the number of users N, for plain and threshold ALOHA, beside the bound
# for a scheduler. Yavascan and Uysal (arXiv:2007.09197) analyse threshold ALOHA.
access: random
max_age: 700
users:
  sensor: {kind: aoi, channel: {p: 1}}
policies:
  - aloha                                   # each user sends with probability 1/N
  - {name: aloha, label: Threshold ALOHA}
slots: 5e4
warmup: 2.5e4
replicas: 8
optimum: true
sweep:
  zip:
    users.sensor.count: [50, 100, 250, 500]
    max_age: [700, 1400, 3500, 7000]        # 14 N, which plain ALOHA seldom reaches
    # 2.1 N and 4 / N. The best for large N, 2.2 N and 4.69 / N, also has a congested mode.
    policies.Threshold ALOHA.threshold: [105, 210, 525, 1050]
    policies.Threshold ALOHA.p: [0.08, 0.04, 0.016, 0.008]
plots:
  figures: [aoi]
  panels: [aoi]
  yscale: linear
