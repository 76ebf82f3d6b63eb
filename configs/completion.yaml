# torchopt-lab train --config configs/completion.yaml
model:
  class_path: torchopt_lab.trainers.CompletionModule
  init_args:
    rank: 10
    method: bayes        # or als, fastimpute, projimpute
data:
  class_path: torchopt_lab.trainers.RatingsData
  init_args:
    path: null           # your file, such as ratings.csv; null makes up some ratings
    features: null       # such as movies.csv
    holdout: 0.2
    stream: false        # true reads a sorted Parquet or .npy file from disk on every pass
trainer:
  default_root_dir: runs/completion
