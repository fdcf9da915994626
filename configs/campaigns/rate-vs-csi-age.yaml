# How long a sounding of CDL-C stays of use, for users that stand, stroll and walk.
name: rate-vs-csi-age
antennas: 8
users: 4
snr_db: 20
csi: sounded
precoder: rzf
frame: {modulation: 256qam}
channel: {profile: cdl-c, delay_spread: 300 ns}
sweep:
  channel.speed: [0, 1, 3]
  csi_age: [0, 10 ms, 20 ms, 40 ms, 60 ms, 100 ms]
draws: 16
frames: 2
