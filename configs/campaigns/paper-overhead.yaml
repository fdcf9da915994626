# The table of overheads. A rare draw spends half its cells, so the mean needs many draws.
name: paper-overhead
antennas: 16
channel: {delay_decay: 0.362}
sweep:
  precoder: [thp, thp-lean]
  users, terms: [[2, 1], [3, 1], [3, 2]]
  channel.paths: [2, 3, 4]
draws: 2000
frames: 1
