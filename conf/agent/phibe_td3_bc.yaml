# PhiBE-Q with an actor, twin critics and a cloning term, for narrow offline data.
name: phibe_q
behavior_cloning: 1.0
