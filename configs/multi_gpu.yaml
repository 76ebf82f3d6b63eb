# Lay this over another config:
# torchopt-lab train --config configs/svm.yaml --config configs/multi_gpu.yaml
trainer:
  accelerator: gpu
  devices: 8             # on each machine
  num_nodes: 1
  strategy: ddp
