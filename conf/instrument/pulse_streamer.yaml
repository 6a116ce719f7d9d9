# Digital patterns for a Swabian Pulse Streamer whose switches make ±x and ±y, as patterns.json.
defaults: [base_pulse_streamer, _self_]
channels: null     # the switches for +x, +y, -x, -y; with a gate, the bits for 90° and 180°
gate: null         # the output that is high during every pulse; null: one switch for each phase
full_scale: null   # the control amplitude with a switch on; null: a fitted Rabi rate, or the pulses'
