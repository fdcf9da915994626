# Four people walk, and the link measures their channels for itself, 30 ms before it needs them.
name: walking
lab: emulated-pluto-array
antennas: 4
users: 4
csi: tracked
csi_age: 30 ms
precoder: thp-mmse
scheduler: greedy
code: {rate: auto}
snr_db: 25
channel: {profile: cdl-c, delay_spread: 100 ns, speed: 3 km/h, max_correlation: 1}
draws: 12
bursts: 200
