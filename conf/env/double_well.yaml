id: ctrl/DoubleWell-v0
params: {discrete: null, sigma: null, duration: null, sensor_noise: null, hidden: null}
