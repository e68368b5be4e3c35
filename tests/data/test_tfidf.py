import numpy as np
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from automodel.data.tfidf import TfIdf

TEXTS = ["The cat sat on the mat", "the dog sat on the cat", "one dog and the other dog", "cats and dogs"]


def test_it_agrees_with_scikit_learn():
    parts = [
        TfidfVectorizer(min_df=2, sublinear_tf=True, **options).fit(TEXTS).transform([*TEXTS, "mat cat new"]).toarray()
        for options in ({"ngram_range": (1, 2)}, {"analyzer": "char_wb", "ngram_range": (3, 4)})
    ]
    ours = TfIdf.fit(TEXTS).transform([*TEXTS, "MAT  cat new"])
    np.testing.assert_allclose(ours.toarray(), np.hstack(parts) / 2**0.5, atol=1e-6)


@pytest.mark.parametrize(("first", "second"), [("这部电影很好看", "快递速度太慢了"), ("ខ្ញុំចូលចិត្តណាស់", "អាក្រក់ខ្លាំង")])
def test_a_text_without_spaces_is_nearest_to_the_one_that_it_is_part_of(first, second):
    rows = TfIdf.fit([first, second] * 2).transform([first[1:-1], first, second]).toarray()
    assert rows[0] @ rows[1] > 0.5 > rows[0] @ rows[2]


@pytest.mark.parametrize("texts", [TEXTS, ["a", "b"], ["é\ud800\n\x85x y"] * 2])
def test_it_comes_back_from_its_arrays(texts):
    fitted = TfIdf.fit(texts)
    again = TfIdf.from_arrays(fitted.to_arrays())
    assert again.terms == fitted.terms
    np.testing.assert_array_equal(again.transform([*texts, ""]).toarray(), fitted.transform([*texts, ""]).toarray())
