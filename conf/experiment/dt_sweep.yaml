# @package _global_
# Score against the sampling interval on the pendulum: 24 runs.
defaults:
  - override /env: pendulum

eval:
  every: 2000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      agent: phibe_q,q_learning
      env.dt: 0.2,0.05,0.01,0.001
      seed: 0,1,2
