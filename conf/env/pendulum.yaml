id: ctrl/Pendulum-v0
params: {discrete: null, sigma: null, duration: null}
