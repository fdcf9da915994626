# No radios: any number of antennas and users, and perfect timing.
name: ideal
kind: ideal
bandwidth_hz: 625 kHz   # the chip rate: it gives meaning to ns, Hz, km/h and bit/s
