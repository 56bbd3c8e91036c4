# Whole episodes under the behaviour policy.
kind: trajectories
