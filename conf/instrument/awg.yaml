# Samples for any waveform generator, as samples.csv.
defaults: [base_awg, _self_]
sample_rate: ???   # samples for each unit of time, or as 1GS/s
full_scale: null   # the control amplitude at full output; null: from a fitted Rabi scan
