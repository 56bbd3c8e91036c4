id: ctrl/DoubleWell-v0
params: {discrete: null, sigma: null, duration: null}
