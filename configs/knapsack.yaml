# torchopt-lab train --config configs/knapsack.yaml
model:
  class_path: torchopt_lab.trainers.KnapsackModule
  init_args:
    capacity: 200
    penalty: 4
    method: hybrid       # or exact, stochastic
data:
  class_path: torchopt_lab.trainers.ScenarioData
  init_args:
    path: null           # your file, with a row per scenario and a column per item; null makes some up
    rewards: null        # your file of name,value lines
    holdout: 0.2
    stream: false        # true reads a Parquet or .npy file from disk on every pass
trainer:
  default_root_dir: runs/knapsack
