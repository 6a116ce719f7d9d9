# A plugin with a predefined method for qudi, which supplies the carrier and the laser.
defaults: [base_qudi, _self_]
sample_rate: null  # the generator's rate, or a whole fraction of it; null: 1GS/s
full_scale: null   # the control amplitude at qudi's microwave_amplitude; null: from a fitted Rabi scan
