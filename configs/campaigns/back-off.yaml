# How hard to drive the transmitter. Too little back-off compresses the amplifiers and leaks into
# the next channel; too much sinks the signal into the receiver's noise.
name: back-off
lab: emulated-pluto
channel:
  users:
    - [{angle_deg: 20}]   # where the first receiver stands
frame: {modulation: 64qam}
snr_db: 70                # more than any bench gives, so that no noise is added
sweep:
  lab.transmitter.backoff_db: [10, 12, 14, 18, 24, 30, 36, 42]
  # These two lines are for emulated labs; the room is quiet, so that the radios set the limit.
  lab.emulation.preset: [typical, harsh]
  lab.emulation.room_snr_db: [80]
draws: 3
