# Fit the noise to measured scans, and write the fitted problem for a design.
defaults: [base_fit, _self_]
scans: ???    # a YAML file or a list, as [{file: echo.dat, sequence: hahn, axis: tau}]
noise: null   # auto: the simplest sum of built-in models; null: those of `noise`
free: null    # the only parameters that may vary, as [spectral_line.sigma]
