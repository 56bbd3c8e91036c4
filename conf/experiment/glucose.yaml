# @package _global_
# From a hundred days of a pump's log to a better basal policy. A research simulator, and no medical advice.
defaults:
  - override /env: glucose
  - override /data: trajectories
data:
  size: 28800
agent:
  memory: true
baselines: []
eval:
  every: 12000
  episodes: 20
