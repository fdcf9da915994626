# BER for several numbers of users, antennas and paths, under favorable propagation.
name: paper-ber
channel: {propagation: favorable, delay_decay: 0.362}
sweep:
  users, antennas, channel.paths: [[2, 8, 2], [2, 8, 3], [4, 8, 3], [4, 16, 3], [4, 32, 3]]
  snr_db: {from: 0, to: 30, step: 5}
draws: 400
frames: 4
