"""What a user would write with scikit-learn: a logistic regression on the same embedding, beside TF-IDF for text."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_union

from automodel.arrays import Array
from scripts.encoder_bench.data import Rows


class Yardstick:
    """C is chosen from 1, 4, 16 and 64 by three folds."""

    def __init__(self, train: Rows, embedded: bool) -> None:
        self.train, self.embedded = train, embedded
        if train.texts is not None:
            words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True, min_df=2)
            letters = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), sublinear_tf=True, min_df=2)
            self.tfidf = make_union(words, letters).fit(train.texts)
        search = GridSearchCV(LogisticRegression(max_iter=1000), {"C": [1, 4, 16, 64]}, cv=3)
        self.model = search.fit(self._features(train), train.given).best_estimator_

    def predict(self, rows: Rows) -> Array:
        return self.model.predict(self._features(rows))

    def out_of_fold(self) -> Array:
        """Probabilities for cleanlab, from the five folds that it takes by default."""
        return cross_val_predict(self.model, self._features(self.train), self.train.given, cv=5, method="predict_proba")

    def _features(self, rows: Rows) -> Any:
        if rows.texts is None:
            return rows.embedding
        terms = self.tfidf.transform(rows.texts) / np.sqrt(2)
        return sparse.hstack([rows.embedding, terms], format="csr") if self.embedded else terms
