# Independent transitions from an SDE env; online learning on any other.
kind: auto
