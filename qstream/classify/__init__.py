"""Track or cascade: cleaning, fits and a neural network, with the paper's KS test and a sensor count beside it.

Importing this package loads no kernel.
"""

from qstream.classify.base import Classifier
from qstream.classify.opening import open_classifier
from qstream.classify.rolling import RollingClassifier
from qstream.classify.state import merged_scores

__all__ = ["Classifier", "RollingClassifier", "merged_scores", "open_classifier"]
