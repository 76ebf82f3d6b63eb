from .imputer import Imputer as Imputer
from .recommender import Recommender as Recommender
