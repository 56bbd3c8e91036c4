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
  output_subdir: null  # ctrl-train writes .hydra itself, once it has accepted the run
  job_logging:
    root: {level: WARNING, handlers: [console]}
    handlers:
      file: {delay: true}
  callbacks:
    summary: {_target_: ctrl_agents.cli.sweeps.Summary}
  run:
    dir: ${run_folder:${resume},outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}}
  sweep:
    dir: ${new_folder:multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}}
    subdir: ${hydra.job.num}_${folder_name:${hydra.job.override_dirname}}
