id: ctrl/Merton-v0
params: {r: null, mu: null, sigma: null, duration: null, sensor_noise: null, hidden: null}
basis: ctrl_envs.merton:basis
