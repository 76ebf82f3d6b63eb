# torchopt-lab train --config configs/sparse_regression.yaml
model:
  class_path: torchopt_lab.trainers.SparseRegressionModule
  init_args:
    k: 5
    ridge: 1.0
    method: tree         # or strong, exact, stochastic
data:
  class_path: torchopt_lab.trainers.RegressionData
  init_args:
    path: null           # your file, such as houses.csv; null makes up a table
    target: null         # such as price
    ignore: []
    holdout: 0.2
    stream: false        # true reads a Parquet or .npy file from disk on every pass
trainer:
  default_root_dir: runs/sparse_regression
