# @package _global_
# PhiBE-Q against both baselines on the pendulum at a fine interval: 9 runs.
defaults:
  - override /env: pendulum

env:
  dt: 0.002
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      agent: phibe_q,q_learning,advantage_updating
      seed: 0,1,2
