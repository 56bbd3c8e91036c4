# ctrl-train -m hydra/launcher=slurm hydra.launcher.partition=... (extra: slurm)
# Slurm signals a job before pre-emption or its time limit. Submitit then queues it again, and ctrl-train
# finds its checkpoint in the job's folder.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: ${threads}
mem_gb: 4
max_num_timeout: 20
signal_delay_s: 60
