id: ctrl/Glucose-v0
params: {patient: null, duration: null}
