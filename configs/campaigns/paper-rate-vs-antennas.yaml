# Sum rate for K = 2 as the array doubles, under favorable propagation.
name: paper-rate-vs-antennas
users: 2
channel: {paths: 2, propagation: favorable, delay_decay: 0.362}
sweep:
  antennas: [4, 8, 16, 32]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
