# ctrl-eval model=FILE_OR_RUN_FOLDER [env=...] [data.path=...]
defaults:
  - eval_schema
  - env: null
  - data: auto
  - no_run_folder
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
