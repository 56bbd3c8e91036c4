# For commands that make no run folder.
hydra:
  output_subdir: null
  run:
    dir: .
