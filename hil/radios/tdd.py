"""The names of a Pluto's TDD engine, whose outputs gate its DMAs and drive its sync pin."""

ENGINE = "iio-axi-tdd-0"  # its label
PULSE_OUT, RX_GATE, TX_GATE = "out_channel0", "out_channel1", "out_channel2"
IDLE, ARMED, RUNNING = 0, 1, 3  # its `state`

# The GPIO that gives the pins L10P and L12N to the engine. It boots at 0.
PINS, PINS_LABEL = "one-bit-adc-dac", "phaser_enable"
