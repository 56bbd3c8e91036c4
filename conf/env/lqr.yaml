# The paper's problem: A = B = 0.1, Q = R = 1, sigma = 0, beta = 1, dt = 0.1. Null keeps the env's default.
id: ctrl/LQR-v0
params: {A: null, B: null, Q: null, R: null, sigma: null, action_limit: null, duration: null, sensor_noise: null, hidden: null}
