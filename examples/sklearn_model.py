"""Score a stream with scikit-learn, and add an estimate of each event's energy. It needs `pip install scikit-learn`.

qstream replay labelled.parquet --keep truth --out training
python examples/sklearn_model.py training
qstream replay new.parquet --classifier examples/sklearn_model.py:Forests --out scored
"""

import sys

import joblib
import numpy as np
from event_features import features_of, training_set
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import qstream

MODEL_FILE = "forests.joblib"  # qstream finds this name here, and sends the file to workers that lack it.


class Forests:
    """A classifier and an energy regressor. Each worker makes one of these, and so loads the file once."""

    def __init__(self) -> None:
        self.classifier, self.regressor = joblib.load(MODEL_FILE)

    def score(self, events: qstream.EventBatch) -> dict[str, np.ndarray]:
        features = features_of(events)
        return {
            "track_score": self.classifier.predict_proba(features)[:, 1],
            "energy_gev": 10 ** self.regressor.predict(features),
        }


if __name__ == "__main__":
    features, is_track, energy = training_set(sys.argv[1], "true_energy")
    options = {"n_estimators": 50, "min_samples_leaf": 5, "random_state": 0}
    classifier = RandomForestClassifier(class_weight="balanced", **options).fit(features, is_track)
    regressor = RandomForestRegressor(**options).fit(features, np.log10(energy))
    joblib.dump((classifier, regressor), MODEL_FILE)
    print(f"Trained on {len(features):,} events, and wrote {MODEL_FILE}")
