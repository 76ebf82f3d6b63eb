# torchopt-lab train --config configs/interpretable.yaml
model:
  class_path: torchopt_lab.trainers.InterpretableModule
  init_args:
    k: 3
    ridge: 1.0           # null chooses it on held-back ratings
    method: tree         # or cutplanes, optcomplete
data:
  class_path: torchopt_lab.trainers.RatingsData
  init_args:
    path: null           # your file, such as ratings.csv; null makes up some ratings and features
    features: null       # such as movies.csv
    holdout: 0.2
trainer:
  default_root_dir: runs/interpretable
