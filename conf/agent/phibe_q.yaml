name: phibe_q
