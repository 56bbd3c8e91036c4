id: ctrl/Merton-v0
params: {r: null, mu: null, sigma: null, duration: null}
basis: ctrl_envs.merton:basis
