# π pulses at the bound, timed to the signal, with the π/2 pulses that the probe and readout need.
defaults: [base_sequence, _self_]
kind: best          # or ramsey, hahn, cpmg, xy4, xy8, xy16
pulses: null        # the number of π pulses; null: the best number
optimize: none      # or phases, timings, both
phase_steps: null   # 4: only ±x and ±y; null: any phase
