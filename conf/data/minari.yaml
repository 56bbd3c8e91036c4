# A local Minari dataset: data.path is its id or folder, and data.dt its step.
kind: minari
