# Eight elements from four two-channel Plutos, and four stock Plutos as users.
# Fill in the URIs and positions, then run `testbed doctor --lab pluto-array.yaml`.
# The wiring is in docs/bench.md. Transmit only where you are allowed to.
name: pluto-array
kind: real
carrier_hz: 2.4 GHz
array:
  spacing: 0.5 wavelengths      # or as measured, such as 62 mm
snr_control: added-noise        # or transmit-gain, or none
transmitter:
  sample_rate_hz: 1.6 MS/s      # two channels stream 3.2 MS/s, and a poor USB link carries 4
  gain_db: -20
  max_gain_db: -10              # the power cap
  shared_clock: true            # one 40 MHz reference into every board
  alignment: tdd                # a pulse from tx0 to all four; `streaming` needs no such wire
  radios:                       # in array order
    - {name: tx0, model: pluto-2ch, uri: "ip:192.168.2.1"}
    - {name: tx1, model: pluto-2ch, uri: "ip:192.168.3.1"}
    - {name: tx2, model: pluto-2ch, uri: "ip:192.168.4.1"}
    - {name: tx3, model: pluto-2ch, uri: "ip:192.168.5.1"}
receivers:                      # angles from broadside, positive towards the last element
  - {name: rx0, model: pluto, uri: "ip:192.168.6.1", angle_deg: 10, distance_m: 3}
  - {name: rx1, model: pluto, uri: "ip:192.168.7.1", angle_deg: -11, distance_m: 3}
  - {name: rx2, model: pluto, uri: "ip:192.168.8.1", angle_deg: 48, distance_m: 3}
  - {name: rx3, model: pluto, uri: "ip:192.168.9.1", angle_deg: -48, distance_m: 3}
calibration:
  probe: rx0
  second_probe: rx1             # reveals swapped cables
