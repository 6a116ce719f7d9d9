# @package _global_
# A frequency anywhere from 0 to 1, with T₂ = 10: qsensoropt's benchmark, for task.adapt_time=true.
noise:
  gamma: 0.1
  theta: 0.0
system:
  omega: 0.5
window:
  half_width: 0.5
time:
  dt: 0.5
  total: 100.0
