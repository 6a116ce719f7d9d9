# Waveform files and sequencer programs for a Zurich Instruments HDAWG.
defaults: [base_zurich, _self_]
sample_rate: null   # samples for each unit of time, or as 2GS/s; null: 2.4 GS/s
full_scale: null    # the control amplitude at full output; null: from a fitted Rabi scan
