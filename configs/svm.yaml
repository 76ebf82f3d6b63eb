# torchopt-lab train --config configs/svm.yaml
model:
  class_path: torchopt_lab.trainers.SVMModule
  init_args:
    C: 1.0
    method: auto         # or newton, coordinate, exact, stochastic
    tol: 1.0e-6
data:
  class_path: torchopt_lab.trainers.ClassificationData
  init_args:
    path: null           # your file, such as customers.csv; null makes up a table
    target: null         # such as churned
    ignore: []
    holdout: 0.2
    stream: false        # true reads a Parquet or .npy file from disk on every pass
trainer:
  default_root_dir: runs/svm
