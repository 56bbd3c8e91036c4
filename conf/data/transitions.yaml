# One step from each of many random states, as in the paper.
kind: transitions
