# OTFS against OFDM on CDL-C as the users speed up. The transmitter knows the channel exactly.
name: rate-vs-speed
antennas: 8
users: 4
snr_db: 30
sync: exact
frame: {modulation: 256qam}
channel: {profile: cdl-c, delay_spread: 300 ns}
sweep:
  precoder: [thp-mmse, rzf, ofdm-rzf]
  channel.speed: [0, 60, 120, 250, 375, 500]
draws: 40
frames: 2
