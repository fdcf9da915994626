# What is delivered against speed, when the channel is told, tracked, or sounded as on a real bench.
name: walking-speeds
antennas: 4
users: 4
precoder: thp-mmse
scheduler: greedy
sync: exact
code: {rate: auto}
snr_db: 25
channel: {profile: cdl-c, delay_spread: 100 ns, max_correlation: 1}
sweep:
  csi, csi_age: [[known, 0], [tracked, 30 ms], [sounded, 300 ms]]
  channel.speed: [0, 1, 3, 5, 10, 30]
draws: 12
frames: 4
bursts: 100
