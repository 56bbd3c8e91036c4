id: ctrl/Pendulum-v0
params: {discrete: null, sigma: null, duration: null, sensor_noise: null, hidden: null}
