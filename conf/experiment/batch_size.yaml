# @package _global_
# Gain error against the batch size of gradient steps, on the paper's noisy LQR: 12 runs.
env:
  params: {sigma: 0.2}
agent:
  solver: sgd
  beta: 2.0
steps: 3000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      agent.batch_size: 16,64,256,1024
      seed: 0,1,2
