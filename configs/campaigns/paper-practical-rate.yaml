# Sum rate with self-interference and inter-beam interference left in.
name: paper-practical-rate
channel: {paths: 3, delay_decay: 0.362}
sweep:
  users, antennas: [[2, 8], [4, 8], [4, 16], [8, 16]]
  snr_db: {from: 0, to: 50, step: 5}
draws: 200
frames: 2
