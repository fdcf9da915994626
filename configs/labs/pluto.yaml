# One two-channel Pluto (Rev. C or D in 2r2t mode) and two stock ones, over the air.
# Fill in the URIs and positions, then run `testbed doctor --lab pluto.yaml`.
# The wiring is in docs/bench.md. Transmit only where you are allowed to.
name: pluto
kind: real
carrier_hz: 2.4 GHz
array:
  spacing: 0.5 wavelengths      # or as measured, such as 62 mm
snr_control: added-noise        # or transmit-gain, or none
transmitter:
  sample_rate_hz: 1.6 MS/s      # two channels stream 3.2 MS/s, and a poor USB link carries 4
  gain_db: -20
  max_gain_db: -10              # the power cap
  radios:
    - name: tx
      model: pluto-2ch
      uri: ip:192.168.2.1
      channels: [0, 1]          # in array order
      # serial: "1044…"         # refuses any other radio at this URI
receivers:                      # user 0, user 1
  - name: rx0
    model: pluto
    uri: ip:192.168.3.1
    sample_rate_hz: 2.5 MS/s    # one channel, so the link has room for more than the transmitter's
    angle_deg: 20               # from broadside, positive towards the last element
    distance_m: 2
  - name: rx1
    model: pluto
    uri: ip:192.168.4.1
    sample_rate_hz: 2.5 MS/s
    angle_deg: -20
    distance_m: 2
    # node: tcp://192.0.2.7:5600   # if it hangs on another host; that needs `keys`
calibration:
  probe: rx0
  second_probe: rx1             # reveals swapped cables
