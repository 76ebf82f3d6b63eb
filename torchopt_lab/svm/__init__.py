"""The linear support vector machine. Its layer is `torchopt_lab.modules.SVM`."""

__all__: list[str] = []
