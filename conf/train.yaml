# ctrl-train. docs/configuration.md describes every key.
defaults:
  - train_schema
  - env: lqr
  - agent: phibe_q
  - data: auto
  - _self_
  - experiment: null

hydra:
  job:
    name: ctrl-train
    chdir: false
  run:
    dir: ${first_of:${resume},outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}}
  sweep:
    subdir: ${hydra.job.num}_${folder_name:${hydra.job.override_dirname}}
