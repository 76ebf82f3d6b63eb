"""Free text as TF-IDF features, in a form that a saved model can hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.preprocessing import normalize
from torch import Tensor

_UNSPACED = r"\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"
"""Thai, Lao, Japanese and Chinese, which put no space between words. Each character counts as one."""
_MARKS = r"\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0963\u0966-\u0dff"
"""Accents and vowel signs, which belong to a word though they are no letters."""
_WORD = rf"[{_UNSPACED}]|(?:[^\W{_UNSPACED}]|[{_MARKS}]){{2,}}"


class Vocabulary(NamedTuple):
    """Of one column."""

    column: str
    words: list[str]
    rarities: Tensor
    """Each word's inverse document frequency."""

    @classmethod
    def learn(cls, column: str, texts: Sequence[str]) -> "tuple[Vocabulary, Any] | None":
        """With the texts' features. None if they hold no word."""
        vectorizer = TfidfVectorizer(token_pattern=_WORD, sublinear_tf=True)
        if not any(map(vectorizer.build_analyzer(), texts)):
            return None
        features = vectorizer.fit_transform(texts)
        return cls(column, vectorizer.get_feature_names_out().tolist(), torch.tensor(vectorizer.idf_)), features

    def encode(self, texts: Sequence[str]) -> scipy.sparse.csr_matrix:
        """(1 + log count) times rarity, in rows of length 1. New words are passed over."""
        counts = CountVectorizer(token_pattern=_WORD, vocabulary=self.words, dtype=np.float64).transform(texts)
        counts.data = (1 + np.log(counts.data)) * self.rarities.numpy()[counts.indices]
        return normalize(counts, copy=False)
