# Independent transitions from an SDE env; online learning on any other, and where trajectories are needed.
kind: auto
