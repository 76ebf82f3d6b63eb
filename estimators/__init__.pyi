from .best_subset import BestSubsetClassifier as BestSubsetClassifier
from .best_subset import BestSubsetRegressor as BestSubsetRegressor
from .imputer import Imputer as Imputer
from .recommender import Recommender as Recommender
from .svm import SVMClassifier as SVMClassifier
