# What THP delivers through radios when the array is full, beside its linear rival.
# The transmitter is told the channel, and both sides choose their users.
name: delivered
lab: emulated-pluto-array
antennas: 4
users: 4
channel: {paths: 3, max_correlation: 1}
scheduler: greedy
code: {rate: auto}
snr_db: 25
sweep:
  precoder: [rzf, thp-mmse]
draws: 60
frames: 32
