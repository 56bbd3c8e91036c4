# @package _global_
# The paper's estimator and its kind of solver: the raw second moment, and gradient steps on batches of 64.
agent:
  head: linear
  solver: sgd
  diffusion: raw
  batch_size: 64
steps: 3000
