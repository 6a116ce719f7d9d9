# Two levels of an NV centre in the rotating frame, which start in |0⟩. The signal is a noise.
defaults: [base_custom, _self_]
controls: {x: X/2, y: Y/2}
probe: [1, 0]
