"""The commands' entry points, and their help. They live apart from the library so that help needs no torch."""

import importlib
import os
import sys

DOCS = "docs/configuration.md describes every key. `--cfg job` prints the config, and `--hydra-help` Hydra's own flags."
TRAIN = """\
usage: ctrl-train [-m] [KEY=VALUE ...]

Train an agent on an env or on a log. The run's folder gets the agent, result.json and TensorBoard events.

examples:
  ctrl-train                                        the paper's LQR, beside Q-learning
  ctrl-train env=Pendulum-v1 steps=10000            online, on any Gymnasium id
  ctrl-train env=pendulum env.dt=0.001              one of our SDEs, at any sampling rate
  ctrl-train experiment=glucose                     from a running controller's log to a better policy
  ctrl-train -m env=pendulum seed=0,1,2             a sweep
  ctrl-train data.path=tank.csv data.time=time data.obs=temp data.action=valve data.set_points=55 \\
      data.action_low=0 data.action_high=100 agent.tracking=true        from a log to a controller
  ctrl-train resume=outputs/RUN                     go on with a run that was stopped

main keys:
  env=            lqr, pendulum, double_well, oscillator, merton, glucose, or a Gymnasium id
  agent=          phibe_q, q_learning, advantage_updating, phibe_cql, phibe_td3_bc
  agent.OPTION=   such as gamma, beta, form, memory, tracking, cost_limit, obs_low, obs_high, action_rate
  data=           auto, online, transitions, trajectories, file, minari
  steps=, seed=   the length of the run, and its seed
  hydra.run.dir=  the run's folder; by default outputs/DATE/TIME
"""
EVAL = """\
usage: ctrl-eval model=RUN_FOLDER_OR_FILE [KEY=VALUE ...]

Score a saved agent on an env, or estimate its value on a log. A run folder brings its own env or log, and the keys
that you give change that.

examples:
  ctrl-eval model=outputs/RUN
  ctrl-eval model=outputs/RUN +env.params.sigma=1 episodes=500 out=score.json
  ctrl-eval model=outputs/RUN plot=episode.png video=episode.gif
  ctrl-eval model=outputs/tank data.path=last_week.csv
  ctrl-eval model=agent.safetensors env=Pendulum-v1

main keys:
  env=, data.path=   what to score it on
  episodes=, seed=   how many episodes, and their seed
  control_dt=        how often it acts, on one of our SDEs
  plot=, video=      record one episode, as a picture or as a .gif or .mp4
  out=               write the scores as JSON
"""
EXPORT = """\
usage: ctrl-export model=RUN_FOLDER_OR_FILE [KEY=VALUE ...]

Write the greedy policy as ONNX. A linear controller with a memory also gets its state-space matrices, as JSON.

examples:
  ctrl-export model=outputs/RUN
  ctrl-export model=agent.safetensors out=policy.onnx precision=float64
  ctrl-export model=outputs/tank matrices=tank.json

keys:
  out=, matrices=    the files to write; by default beside the agent
  precision=         float32 or float64
  basis=, network=   module:function, for an agent that has one of your own
  force=true         export a controller that failed its check
"""
REPORT = """\
usage: ctrl-report FOLDER

Write FOLDER/report.html, a page that needs no other file, and FOLDER/report.csv, for all the runs below FOLDER.

examples:
  ctrl-report outputs/tank
  ctrl-report multirun/DATE/TIME
"""


def _run(module: str, text: str) -> None:
    if {"-h", "--help"} & set(sys.argv[1:]):
        try:
            print(text if module == "report" else f"{text}\n{DOCS}", flush=True)
        except BrokenPipeError:  # the reader has seen enough, and Python would flush once more at its exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    else:
        importlib.import_module(f"ctrl_agents.cli.{module}").main()


def train() -> None:
    _run("train", TRAIN)


def score() -> None:
    _run("score", EVAL)


def export() -> None:
    _run("export", EXPORT)


def report() -> None:
    _run("report", REPORT)
