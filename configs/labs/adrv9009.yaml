# Eight elements from a ZU11EG with FMComms8; an ADRV9009 and three Plutos as users.
# Fill in the URIs and positions, then run `testbed doctor --lab adrv9009.yaml`.
# The wiring is in docs/bench.md. Transmit only where you are allowed to.
name: adrv9009
kind: real
carrier_hz: 2.4 GHz
bandwidth_hz: 6.144 MHz         # narrow enough for the Plutos
array:
  spacing: 0.5 wavelengths      # or as measured, such as 62 mm
snr_control: added-noise        # or transmit-gain, or none
transmitter:
  sample_rate_hz: 245.76 MS/s   # as the board boots; any other rate needs a profile
  gain_db: -20
  max_gain_db: -10              # the power cap
  radios:
    - name: tx
      model: fmcomms8           # or zu11eg (4 channels), or adrv9009 (2)
      uri: ip:192.168.1.10
      # profile: my-profile.txt # loaded only if the board runs at another rate
receivers:                      # angles from broadside, positive towards the last element
  - name: rx0
    model: adrv9009             # it receives at whichever rate it boots with
    uri: ip:192.168.1.11
    angle_deg: 10
    distance_m: 3
  - {name: rx1, model: pluto, uri: "ip:192.168.2.1", angle_deg: -11, distance_m: 3}
  - {name: rx2, model: pluto, uri: "ip:192.168.3.1", angle_deg: 48, distance_m: 3}
  - {name: rx3, model: pluto, uri: "ip:192.168.4.1", angle_deg: -48, distance_m: 3}
calibration:
  probe: rx0                    # the widest receiver measures delays best; it sends a 88 MHz comb
  second_probe: rx1             # reveals swapped cables
