# ctrl-export model=FILE_OR_RUN_FOLDER [out=policy.onnx]
defaults:
  - export_schema
  - no_run_folder
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
