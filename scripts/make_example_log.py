"""Write the README's example log: a heated tank, simulated under a hand that turns the valve at random.

python scripts/make_example_log.py tank.csv
"""

import argparse

import numpy as np
import pandas as pd
from gymnasium.spaces import Box

from ctrl_agents import collect
from ctrl_envs import SDEEnv, Uniform


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    path = parser.parse_args().path
    tank = SDEEnv(
        drift=lambda celsius, valve: (20 + 0.6 * valve - celsius) / 120,
        diffusion=0.02,
        reward_rate=lambda celsius, valve: np.zeros(len(celsius)),
        action_space=Box(0, 100),
        region=([20], [25]),
        dt=2.0,
        duration=None,
    )
    data = collect(tank, 3000, Uniform(correlation_time=60), trajectories=True, hold=5, seed=0)
    columns = {"Time (sec)": 2 * np.arange(len(data)), "Temp (°C)": data.obs[:, 0], "Valve (%)": data.action[:, 0]}
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.3f")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
