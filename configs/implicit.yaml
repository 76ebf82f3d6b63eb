# torchopt-lab train --config configs/implicit.yaml
model:
  class_path: torchopt_lab.trainers.CompletionModule
  init_args:
    method: implicit     # for clicks, plays and purchases
    rank: 64
    confidence: 3.0      # how much more than a missing cell a click weighs
    ridge: null          # by default it follows the number of lines
data:
  class_path: torchopt_lab.trainers.RatingsData
  init_args:
    path: null           # your file of users, items and perhaps counts; null makes up some clicks
    features: null       # such as movies.csv
    holdout: 0.2
trainer:
  default_root_dir: runs/implicit
