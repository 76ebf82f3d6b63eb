# torchopt-lab train --config configs/sparse_logistic.yaml
model:
  class_path: torchopt_lab.trainers.SparseLogisticRegressionModule
  init_args:
    k: 5
    ridge: 1.0
    method: tree         # or swaps
    class_weight: null   # or balanced
data:
  class_path: torchopt_lab.trainers.ClassificationData
  init_args:
    path: null           # your file, such as customers.csv; null makes up a table
    target: null         # a column with two values, such as churned
    ignore: []
    holdout: 0.2
trainer:
  default_root_dir: runs/sparse_logistic
