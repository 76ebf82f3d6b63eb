"""What `complete --save` writes from ratings: a `MatrixCompletion`, as in every release, that also serves lists."""

from functools import cached_property
from typing import Any

import pandas as pd

from torchopt_lab.estimators.recommender import Recommender
from torchopt_lab.estimators.recommending.service import Service
from torchopt_lab.modules import MatrixCompletion


class RatingsModel(MatrixCompletion):
    """Its `metadata` holds the ids, the lines and the lists. It answers `Recommender`'s calls beside its own."""

    @cached_property
    def recommender(self) -> Recommender:
        return Recommender.from_model(self, self.center.device)

    def recommend(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        return self.recommender.recommend(*arguments, **options)

    def similar(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        return self.recommender.similar(*arguments, **options)

    def predict(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        """Pairs of ids alone go to the recommender; `observed` with `rows` and `cols` to the completion."""
        of_pairs = len(arguments) <= 1 and "rows" not in options
        return (self.recommender.predict if of_pairs else super().predict)(*arguments, **options)


def savable(service: Service) -> RatingsModel | Recommender:
    if service.predictor is None:
        return Recommender.serving(service)
    fitted = service.predictor.model
    model = RatingsModel(**fitted.arguments())
    model.load_state_dict(fitted.state_dict(), assign=True)
    model.metadata = service.metadata()
    return model
