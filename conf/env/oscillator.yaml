id: ctrl/Oscillator-v0
params: {discrete: null, sigma: null, duration: null}
