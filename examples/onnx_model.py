"""Score a stream with an ONNX file. It needs `pip install onnxruntime`, and skl2onnx to make the file.

qstream replay labelled.parquet --out training
python examples/onnx_model.py training
qstream replay new.parquet --classifier examples/onnx_model.py:OnnxModel --out scored
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
from event_features import features_of, training_set

import qstream

MODEL_FILE = "model.onnx"  # qstream finds this name here, and sends the file to workers that lack it.


class OnnxModel:
    """Each worker makes one of these, so the session never has to be pickled."""

    def __init__(self) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # There is a worker for each core already.
        self.session = onnxruntime.InferenceSession(MODEL_FILE, options, ["CPUExecutionProvider"])

    def score(self, events: qstream.EventBatch) -> np.ndarray:
        (chances,) = self.session.run(["probabilities"], {"features": features_of(events)})
        return chances[:, 1]


if __name__ == "__main__":  # Any framework that exports ONNX could take the place of these lines.
    from skl2onnx import to_onnx
    from skl2onnx.common.data_types import FloatTensorType
    from sklearn.linear_model import LogisticRegression

    features, is_track = training_set(sys.argv[1])
    model = LogisticRegression(class_weight="balanced", max_iter=1000).fit(features, is_track.astype(int))
    inputs = [("features", FloatTensorType([None, features.shape[1]]))]
    Path(MODEL_FILE).write_bytes(to_onnx(model, initial_types=inputs, options={"zipmap": False}).SerializeToString())
    print(f"Trained on {len(features):,} events, and wrote {MODEL_FILE}")
