# Sum rate with twice as many antennas as users, under favorable propagation.
name: paper-rate-vs-users
channel: {paths: 3, propagation: favorable, delay_decay: 0.362}
sweep:
  users, antennas: [[2, 4], [4, 8], [8, 16]]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
