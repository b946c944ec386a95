"""The scikit-learn and ONNX examples, against the same models called directly."""

import importlib
import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import qstream

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_both_examples_train_on_one_run_and_score_another(scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["example", "training"])
    quick = {"scheduler": scheduler, "effort": "fast", "backend": "sim:ideal"}
    for name, seed in (("labelled", 0), ("new", 1)):
        qstream.simulate(150, out=f"{name}.parquet", seed=seed, selection="paper")
    qstream.replay("labelled.parquet", keep="truth", out="training", **quick)
    for example, name in (("sklearn_model", "Forests"), ("onnx_model", "OnnxModel")):
        runpy.run_path(str(EXAMPLES / f"{example}.py"), run_name="__main__")
        result = qstream.replay("new.parquet", classifier=f"{EXAMPLES / example}.py:{name}", out=name, **quick)
        assert result["classifiers"]["frozen"]["auc"] > 0.7

    training_set = importlib.import_module("event_features").training_set
    features, _, scores, energy = training_set("Forests", "track_score", "energy_gev")
    classifier, regressor = joblib.load("forests.joblib")
    assert scores == pytest.approx(classifier.predict_proba(features)[:, 1])
    assert np.log10(energy) == pytest.approx(regressor.predict(features))
    original = LogisticRegression(class_weight="balanced", max_iter=1000).fit(*training_set("training"))
    assert training_set("OnnxModel", "track_score")[2] == pytest.approx(
        original.predict_proba(features)[:, 1], abs=1e-4
    )
